// Line charts on a canvas.

const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#7f7f7f"];
const colourOf = (k) => PALETTE[k % PALETTE.length];

function short(value, digits = 6) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  return size !== 0 && (size < 1e-4 || size >= 1e7) ? value.toExponential(1) : String(+value.toPrecision(digits));
}

/** About `count` round numbers from low to high. */
function ticks(low, high, count, least = 0) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, [1, 2, 5, 10].find((factor) => factor * power >= rough) * power);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function rangeOf(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const least = 1e-4 * Math.max(Math.abs(low), Math.abs(high)) || 1;
  return high - low < least ? [low - least, high + least] : [low, high];
}

/** `series` has a list of values for each line. `marks` are drawn upright, and `level` across. */
function drawChart(canvas, along, series, { marks = [], level = null, logarithmic = false }) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  const colour = (name) => getComputedStyle(canvas).getPropertyValue(name);
  const scaled = (value) => (value === null || value === undefined ? NaN : logarithmic ? Math.log10(Math.max(value, 1e-16)) : value);
  const [first, last] = rangeOf(along);
  const [low, high] = rangeOf([...series.flat(), level].map(scaled));
  const [left, right, top, bottom] = [54, width - 16, 7, height - 20];
  const x = (value) => left + ((value - first) / (last - first)) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const stroke = (points, style, thickness = 1, dashes = []) => {
    Object.assign(pen, { strokeStyle: style, lineWidth: thickness });
    pen.setLineDash(dashes);
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    pen.stroke();
  };
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: colour("--faint"), textAlign: "right", lineJoin: "round" });
  for (const tick of ticks(low, high, Math.max(2, height / 34), logarithmic ? 1 : 0)) {
    stroke([[left, y(tick)], [right, y(tick)]], colour("--rule"));
    pen.fillText(logarithmic ? `1e${tick}` : short(tick), left - 5, y(tick) + 4);
  }
  pen.textAlign = "center";
  for (const tick of ticks(first, last, width / 110)) pen.fillText(short(tick, 8), x(tick), height - 5);
  for (const mark of marks) if (mark >= first) stroke([[x(mark), top], [x(mark), bottom]], colour("--faint"), 1, [2, 3]);
  if (level) stroke([[left, y(scaled(level))], [right, y(scaled(level))]], colour("--fast"), 1, [5, 4]);
  series.forEach((values, k) => {
    const points = values.map((value, i) => [x(along[i]), y(scaled(value))]).filter((point) => Number.isFinite(point[1]));
    stroke(points, colourOf(k), series.length > 12 ? 1 : 1.7);
  });
}
