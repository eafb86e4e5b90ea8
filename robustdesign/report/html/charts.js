"use strict";
// Draws each panel once it can be seen, and wires the switches, the slider and printing.

const STYLES = {
  solid: { line: { width: 1.8 } },
  steps: { line: { width: 1.8, shape: "hv" } },
  dashed: { line: { width: 1.1, dash: "dash" } },
  dotted: { line: { width: 1.5, dash: "dot" } },
  faint: { line: { width: 0.7 }, opacity: 0.3 },
  points: { mode: "markers", marker: { size: 6 }, cliponaxis: false },
  marked: { mode: "lines+markers", line: { width: 1.5 }, marker: { size: 6 } },
};
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
// plotly.js reads some markup in a name.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function axis(isLog, range, values) {
  const ends = range ?? values.filter((value) => value > 0);
  const [low, high] = [Math.min, Math.max].map((pick) => ends.reduce((a, b) => pick(a, b), ends[0]));
  return {
    dtick: isLog && high < 300 * low ? "D2" : undefined,
    type: isLog ? "log" : "linear",
    range: range ? range.map((end) => (isLog ? Math.log10(end) : end)) : undefined,
    nticks: 6,
    exponentformat: "e",
    minorloglabels: "complete",
    hoverformat: ".5~g",
    gridcolor: "#e9e9e9",
    zeroline: false,
    showline: true,
    linecolor: "#999",
  };
}

function draw(axes) {
  const panel = JSON.parse(axes.dataset.panel);
  const off = all(".switches input:not(:checked)", axes.closest(".chart")).map((box) => box.dataset);
  const traces = panel.lines.map(({ name, role, colour, style, x, y }) => ({
    mode: "lines",
    ...STYLES[style],
    x,
    y,
    name: plain(role ? `${name}, ${role}` : name),
    line: { ...STYLES[style].line, color: colour },
    marker: { ...STYLES[style].marker, color: colour, ...(x.length > 50 && { size: 3 }) },
    visible: !off.some((box) => box.name === name || box.role === role),
    hovertemplate: "%{fullData.name}<br>%{y} at %{x}<extra></extra>",
  }));
  const level = { type: "line", xref: "paper", x0: 0, x1: 1, y0: panel.level, y1: panel.level };
  const layout = {
    width: axes.clientWidth,
    height: axes.clientHeight,
    margin: { l: 48, r: 14, t: 6, b: 22 },
    font: { family: "system-ui, sans-serif", size: 11 },
    showlegend: false,
    hovermode: "closest",
    hoverdistance: 60,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: axis(panel.logX, null, panel.lines.flatMap((line) => line.x)),
    yaxis: axis(panel.logY, panel.range, panel.lines.flatMap((line) => line.y)),
    shapes: panel.level === null ? [] : [{ ...level, line: { width: 1, dash: "dash" } }],
  };
  Plotly.react(axes, traces, layout, { displayModeBar: false, showTips: false });
  axes.drawnAt = axes.clientWidth;
}

function drawVisible() {
  for (const axes of all(".axes")) {
    const isShown = !axes.closest("details:not([open]), [hidden]");
    if (isShown && axes.drawnAt !== axes.clientWidth) draw(axes);
  }
}

function unfold() {
  const target = document.getElementById(location.hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}

for (const chart of all(".chart")) {
  chart.addEventListener("change", () => all(".axes", chart).forEach(draw));
}

for (const front of all(".front")) {
  const slider = front.querySelector("input[type=range]");
  const show = () => {
    all(".design", front).forEach((design, k) => (design.hidden = k !== slider.valueAsNumber));
    drawVisible();
  };
  slider.addEventListener("input", show);
  show();
}

let folded = [];
addEventListener("beforeprint", () => {
  folded = all("details:not([open])");
  folded.forEach((details) => (details.open = true));
  document.body.classList.add("printing");
  drawVisible();
});
addEventListener("afterprint", () => {
  folded.forEach((details) => (details.open = false));
  document.body.classList.remove("printing");
  drawVisible();
});
document.addEventListener("toggle", drawVisible, true);
addEventListener("resize", drawVisible);
addEventListener("hashchange", unfold);
all("nav a").forEach((link) => link.addEventListener("click", () => setTimeout(unfold)));
unfold();
drawVisible();
