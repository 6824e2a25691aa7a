name: plants
broker: {key: sn1jblncqi2zy6the662vc5sud4gdjf5z6dlrieudanhb2l53jxsybav32z}
agents:
  north: {key: sn1okcy64zrqqkihyx45exnvfqm5mrfuedqug55hz3h4wbsr2epvbetkt42}
  east: {key: sn1vu5jnw4u5dhebty4mlotadwfak4liwvvvsj2gjfft3ktp6dxau3v2i43}
  south: {key: sn1a4yginufty5rzdlwn5nzhjdjn365kpnsj4yl75uyq3jxbtqbevjifely}
coupling:
  demand: {equals: 210}
graph: {kind: path}
algorithm: dual-admm
network: {delay: {constant: 30, unit: ms}}
stop: {tolerance: 1e-8}
