// The forms. Each sends one change, as `saddlenet control` does.

const TOKEN = new URLSearchParams(location.search).get("token");

async function call(path, body) {
  const options = { headers: { Authorization: `Bearer ${TOKEN}`, "Content-Type": "application/json" } };
  const response = await fetch(`/api/${path}`, body ? { ...options, method: "POST", body: JSON.stringify(body) } : options);
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** `options` are [value, text] pairs. What was chosen stays so, if it is still there. */
function fill(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

class Controls {
  constructor() {
    const value = (id) => byId(id).value;
    const ends = () => JSON.parse(value("link"));
    const submits = {
      "profile-form": () => ({ set: { network: value("profile") } }),
      "row-form": () => ({ set: { [`coupling.${value("row")}.${this.row()[0]}`]: +value("side") } }),
      "link-form": () => ({ set: { "network.links": this.linksWith(ends(), +value("delay")) } }),
      "partition-form": () => ({ partition: [value("side-a").split(",").map((name) => name.trim())] }),
      "data-form": () => {
        const key = `agents.${value("agent")}.${value("part")}`;
        return { set: value("part") === "cost" ? { [key]: value("value") } : `${key}=${value("value")}` };
      },
      "set-form": () => ({ set: value("keys") }),
      "add-form": () => ({ add: value("joining") }),
    };
    const clicks = {
      cut: () => ({ cut: ends() }),
      heal: () => ({ heal: true }),
      crash: () => ({ crash: value("agent") }),
      remove: () => ({ remove: value("agent") }),
    };
    document.addEventListener("submit", (event) => event.preventDefault());
    for (const [id, change] of Object.entries(submits)) byId(id).addEventListener("submit", () => this.send("changes", change));
    for (const [id, change] of Object.entries(clicks)) byId(id).addEventListener("click", () => this.send("changes", change));
    byId("stop").addEventListener("click", () => confirm("Stop the network, and end the run?") && this.send("stop", () => ({})));
    byId("row").addEventListener("change", () => (byId("side").value = this.row()[1]));
    byId("part").addEventListener("change", () => (byId("value").placeholder = value("part") === "cost" ? "0.01*x^2 + 4*x" : "[0, 100]"));
  }

  /** The kind and the right-hand side of the chosen row. */
  row(name = byId("row").value) {
    return Object.entries(this.setting.coupling[name]).find(([, side]) => side !== null);
  }

  linksWith(between, ms) {
    const same = (link) => JSON.stringify([...(link.between ?? [])].sort()) === JSON.stringify(between);
    const others = (this.setting.network.links ?? []).filter((link) => !same(link));
    return [...others, { between, delay: { constant: ms, unit: "ms" } }];
  }

  offer(setting, edges) {
    this.setting = setting;
    const signs = { equals: "=", at_most: "≤", at_least: "≥" };
    const rows = Object.keys(setting.coupling);
    fill(byId("profile"), setting.profiles.map((name) => [name, name]));
    fill(byId("row"), rows.map((name) => [name, `${name} ${signs[this.row(name)[0]]}`]));
    fill(byId("agent"), Object.keys(setting.places).map((name) => [name, name]));
    fill(byId("link"), [...edges].map(([key, edge]) => [key, `${edge.from} – ${edge.to}`]));
    byId("row-form").hidden = !rows.length;
    if (rows.length && document.activeElement !== byId("side")) byId("side").value = this.row()[1];
  }

  async send(path, change) {
    const answer = Object.assign(byId("answer"), { className: "", textContent: "Checking…" });
    try {
      await call(path, change());
      answer.textContent = "Accepted.";
    } catch (error) {
      Object.assign(answer, { className: "refused", textContent: error.message });
    }
  }
}
