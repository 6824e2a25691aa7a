"use strict";
// The graph. Names are the user's text, so they only ever go into textContent.

const byId = (id) => document.getElementById(id);
const MOST_NAMED = 60;
const MOST_LABELLED_EDGES = 16;
const WORST_FIRST = ["cut", "silent", "up"];

function shape(parent, tag, attributes = {}) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return parent.appendChild(made);
}

/** One entry for each edge, with the worse of its two directions. */
function edgesOf(links) {
  const edges = new Map();
  for (const link of links) {
    const key = JSON.stringify([link.from, link.to].sort());
    const edge = edges.get(key);
    if (!edge) {
      edges.set(key, { ...link, twoWay: false });
      continue;
    }
    edge.twoWay = true;
    edge.state = WORST_FIRST.find((state) => state === edge.state || state === link.state);
    edge.rtt_ms = link.rtt_ms === null ? edge.rtt_ms : Math.max(link.rtt_ms, edge.rtt_ms ?? 0);
  }
  return edges;
}

function lookOf(edge) {
  if (edge.state !== "up") return edge.state;
  return edge.rtt_ms < 10 ? "fast" : edge.rtt_ms < 100 ? "medium" : "slow";
}

function delayOf(edge) {
  if (edge.state !== "up") return edge.state;
  return edge.rtt_ms === null ? "" : `${edge.rtt_ms.toFixed(edge.rtt_ms < 10 ? 1 : 0)} ms`;
}

class GraphView {
  constructor(svg, onAgent, onEdge) {
    Object.assign(this, { svg, onAgent, onEdge, agents: new Map(), edges: new Map() });
  }

  build(places, edges) {
    const { width, height } = this.svg.getBoundingClientRect();
    const count = places.size;
    const radius = Math.max(2.2, Math.min(11, 34 / Math.sqrt(count)));
    const margin = count <= MOST_NAMED ? 34 : 8;
    const reach = [0, 1].map((axis) => Math.max(0.3, ...[...places.values()].map((place) => Math.abs(place[axis]))));
    const at = (name) => {
      const [x, y] = places.get(name);
      return [width / 2 + (x / reach[0]) * (width / 2 - 1.5 * margin), height / 2 + (y / reach[1]) * (height / 2 - margin)];
    };
    this.svg.replaceChildren();
    this.svg.classList.toggle("dense", edges.size > 150);
    const head = { id: "arrow", viewBox: "0 0 10 10", refX: 10 + radius, refY: 5, orient: "auto" };
    const size = { markerUnits: "userSpaceOnUse", markerWidth: 10, markerHeight: 10 };
    shape(shape(this.svg, "marker", { ...head, ...size }), "path", { d: "M0 0L10 5L0 10z" });
    const [lines, dots, labels] = [0, 1, 2].map(() => shape(this.svg, "g"));
    this.edges = new Map();
    for (const [key, edge] of edges) {
      const [[x1, y1], [x2, y2]] = [at(edge.from), at(edge.to)];
      const line = shape(lines, "line", { x1, y1, x2, y2, "stroke-width": Math.max(0.7, radius / 4) });
      if (!edge.twoWay && count <= MOST_NAMED) line.setAttribute("marker-end", "url(#arrow)");
      const target = shape(lines, "line", { x1, y1, x2, y2, class: "reach", "stroke-width": radius + 2 });
      target.addEventListener("click", () => this.onEdge(key));
      const middle = { x: (x1 + x2) / 2, y: (y1 + y2) / 2 + 4, class: "delay" };
      const label = edges.size <= MOST_LABELLED_EDGES ? shape(labels, "text", middle) : null;
      this.edges.set(key, { line, label, tip: shape(target, "title") });
    }
    this.agents = new Map();
    for (const name of places.keys()) {
      const [x, y] = at(name);
      const dot = shape(dots, "circle", { cx: x, cy: y, r: radius });
      dot.addEventListener("click", () => this.onAgent(name));
      shape(dot, "title").textContent = name;
      this.agents.set(name, dot);
      if (count > MOST_NAMED) continue;
      const label = shape(labels, "text", { x, y: y - radius - 4, "font-size": count <= 12 ? 14 : 10.5 });
      label.textContent = name.length > 16 ? `${name.slice(0, 15)}…` : name;
    }
  }

  update(agents, edges) {
    for (const [name, agent] of Object.entries(agents)) this.agents.get(name)?.setAttribute("class", agent.state);
    for (const [key, edge] of edges) {
      const drawn = this.edges.get(key);
      if (!drawn) continue;
      drawn.line.setAttribute("class", lookOf(edge));
      drawn.tip.textContent = `${edge.from} – ${edge.to}  ${delayOf(edge)}`;
      if (drawn.label) drawn.label.textContent = delayOf(edge);
    }
  }
}
