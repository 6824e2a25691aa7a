// Asks for the network's state a few times a second, and shows it.

const POLL_MS = 350;
const MOST_SAMPLES = 600;
const MOST_ROWS = 500;

const controls = new Controls();
const graph = new GraphView(byId("graph"), (name) => (byId("agent").value = name), (key) => (byId("link").value = key));
let [status, setting, samples, seen, layout] = [null, null, [], 0, ""];

/** [name, value] for each entry of x. */
function entriesOf(x, order) {
  return order.flatMap((name) => (x[name] ?? []).map((value, k, all) => [all.length > 1 ? `${name}[${k}]` : name, value]));
}

function tableRow(cells, className = "") {
  const row = Object.assign(document.createElement("tr"), { className });
  for (const text of cells) row.insertCell().textContent = text;
  return row;
}

/** Only if they differ, so that a selection in the table lasts. */
function showRows(body, rows) {
  if (body.textContent !== rows.map((row) => row.textContent).join("")) body.replaceChildren(...rows);
}

function numberRows(entries, best, drawn) {
  const size = Math.max(1e-12, ...entries.map(([, value]) => Math.abs(value)));
  const fixed = (value) => value?.toFixed(Math.min(12, Math.max(0, 5 - Math.floor(Math.log10(size))))).replace(/^-([0.]+)$/, "$1") ?? "–";
  return entries.slice(0, MOST_ROWS).map(([name, value], k) => {
    const row = tableRow([name, fixed(value), fixed(best.get(name))]);
    const swatch = Object.assign(document.createElement("span"), { className: "swatch" });
    swatch.style.background = k < drawn ? colourOf(k) : "none";
    row.cells[0].prepend(swatch);
    return row;
  });
}

function showHeader() {
  document.title = `${status.scenario} – saddlenet`;
  byId("title").textContent = `${status.scenario}: ${status.algorithm}`;
  Object.assign(byId("state"), { textContent: status.state, className: status.state });
  const facts = [
    `${Object.keys(status.agents).length} agents`,
    `step ${status.steps.toLocaleString("en")}`,
    `residual ${short(status.residual, 2)}`,
    status.error !== null && `error ${short(status.error, 2)}`,
    `cost ${short(status.objective, 7)}`,
    setting.network.description,
  ];
  byId("facts").textContent = facts.filter(Boolean).join("  ·  ");
  byId("message").textContent = status.message;
}

function showNumbers() {
  const reference = status.reference ?? { x: {}, multipliers: {} };
  const decisions = entriesOf(status.x, setting.decisions);
  const prices = (values) => setting.rows.filter((name) => name in values).map((name) => [`price of ${name}`, values[name]]);
  const drawn = samples.at(-1)?.x.length ?? 0;
  showRows(byId("numbers"), [
    ...numberRows(prices(status.multipliers), new Map(prices(reference.multipliers)), drawn && 64),
    ...numberRows(decisions, new Map(entriesOf(reference.x, setting.decisions)), drawn),
  ]);
  byId("decisions-note").textContent = decisions.length > drawn ? `the first ${drawn} of ${decisions.length}` : "";
  const events = status.events.map((event) => tableRow([`${event.seconds.toFixed(1)} s`, event.message], event.kind));
  showRows(byId("events"), events.reverse());
}

function showCurves() {
  const axis = byId("axis").value;
  const along = samples.map((sample) => sample[axis]);
  const marks = status.events.filter((event) => event.kind === "change").map((event) => event[axis]);
  const column = (key) => samples.map((sample) => sample[key]);
  const lines = (key) => (samples.at(-1)?.[key] ?? []).map((_, k) => samples.map((sample) => sample[key][k]));
  byId("curves-note").textContent = status.reference ? "blue; the error against the optimum is orange" : "";
  byId("prices-title").hidden = byId("prices-chart").hidden = !setting.rows.length;
  drawChart(byId("residual-chart"), along, [column("residual"), column("error")], { marks, level: status.tolerance, logarithmic: true });
  drawChart(byId("decisions-chart"), along, lines("x"), { marks });
  drawChart(byId("prices-chart"), along, lines("multipliers"), { marks });
}

function buildGraph() {
  const places = new Map(Object.entries(setting.places));
  const edges = edgesOf(status.links.filter((link) => places.has(link.from) && places.has(link.to)));
  graph.build(places, edges);
  controls.offer(setting, edges);
}

async function refresh() {
  const history = await call(`history?since=${seen}`);
  status = await call("status");
  if (setting?.changes !== status.changes) {
    setting = await call("setting");
    buildGraph();
  }
  const now = JSON.stringify([setting.decisions, setting.rows]);
  if (layout !== now) samples = samples.map((sample) => ({ ...sample, x: [], multipliers: [] })); // other agents' lines
  [samples, seen, layout] = [[...samples, ...history.samples].slice(-MOST_SAMPLES), history.next, now];
  showHeader();
  graph.update(status.agents, edgesOf(status.links));
  showNumbers();
  showCurves();
}

async function follow() {
  try {
    await refresh();
  } catch (error) {
    Object.assign(byId("state"), { textContent: "no contact", className: "" });
    byId("message").textContent = error instanceof TypeError ? "The network has stopped, or cannot be reached." : error.message;
  }
  setTimeout(follow, POLL_MS);
}

window.addEventListener("resize", () => setting && buildGraph());
follow();
