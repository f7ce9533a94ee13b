// Draws one window: the ECG above, and below it a lane for the reference and for each detector.
"use strict";

const INK = "#1f2933", MUTED = "#7b8794";
const OUTCOMES = {
  tp: {name: "found", color: "#0072b2", symbol: "triangle-up"},
  unscored: {name: "not scored", color: MUTED, symbol: "triangle-up"},
  fp: {name: "false", color: "#d55e00", symbol: "x"},
  fn: {name: "missed", color: "#b0379b", symbol: "diamond"},
};
const SHADES = {unreadable: "#9aa5b1", noisy: "#e6c200", pause: "#56b4e9", fibrillation: "#009e73"};
const LANE_HEIGHT = 34, ECG_HEIGHT = 270, MOST_WITH_TEXT = 45, LONGEST_NAME = 20;

// Plotly takes some HTML in its text.
const plain = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const shortened = name => name.length > LONGEST_NAME ? name.slice(0, LONGEST_NAME - 1) + "…" : name;

function laneTraces(lane, place, hasText) {
  return Object.entries(OUTCOMES).map(([outcome, {name, color, symbol}]) => {
    const rows = lane.time.map((_, k) => k).filter(k => lane.outcome[k] === outcome);
    const text = rows.map(k => `${lane.label[k]} ${lane.confidence[k]?.toFixed(2) ?? ""}`);
    return {
      x: rows.map(k => lane.time[k]), y: rows.map(() => place), yaxis: "y2", name, text,
      mode: hasText ? "markers+text" : "markers", textposition: "bottom center", textfont: {size: 10, color},
      marker: {color, symbol, size: 9},
      hovertemplate: `${plain(lane.detector)}: ${name} at %{x:.3f} s %{text}<extra></extra>`,
    };
  });
}

function referenceTrace(lane) {
  return {
    x: lane.reference_time, y: lane.reference_time.map(() => 0), yaxis: "y2", name: "reference",
    text: lane.reference_label, mode: "text",
    textfont: {color: lane.reference_label.map(label => label === "N" ? MUTED : INK)},
    hovertemplate: "reference %{text} at %{x:.3f} s<extra></extra>",
  };
}

function band(stretch, extent) {
  return {
    type: "rect", x0: stretch.start, x1: stretch.stop, ...extent, layer: "below", line: {width: 0},
    fillcolor: SHADES[stretch.name], opacity: 0.18, name: stretch.name,
  };
}

function caption(stretch, start, more) {
  const where = {x: Math.max(stretch.start, start), xanchor: "left", showarrow: false};
  return {...where, text: plain(stretch.name), font: {size: 11, color: MUTED}, ...more};
}

function drawChart(element, {trace, lanes, episodes}, {start, stop, chosen}) {
  const hasReference = lanes.some(lane => lane.reference_time.length);
  const names = [hasReference ? "reference" : "", ...lanes.map(lane => plain(shortened(lane.detector)))];
  const lanesHeight = LANE_HEIGHT * names.length, split = lanesHeight / (lanesHeight + ECG_HEIGHT);
  const hasText = lanes.every(lane => !lane.is_crowded && lane.time.length < 3 * MOST_WITH_TEXT * element.clientWidth / 1000);
  const overEcg = {yref: "paper", y0: split, y1: 1};
  const traces = lanes.flatMap((lane, k) => laneTraces(lane, k + 1, hasText));
  const shapes = episodes.filter(own => own.kind === "quality").map(own => band(own, overEcg));
  const isShown = own => Math.min(own.stop, stop) - Math.max(own.start, start) > (stop - start) / 30;
  const annotations = episodes.filter(isShown).map(own => caption(
    own, start, {yref: "paper", y: 1, yanchor: own.kind === "rhythm" ? "bottom" : "top"}));
  lanes.forEach((lane, k) => lane.stretches.forEach(own => {
    shapes.push(band(own, {yref: "y2", y0: k + 0.6, y1: k + 1.6}));
    if (isShown(own)) annotations.push(caption(own, start, {yref: "y2", y: k + 0.72, font: {size: 9, color: MUTED}}));
  }));
  if (hasReference && !lanes[0].is_crowded) traces.push(referenceTrace(lanes[0]));
  if (trace) traces.unshift({
    x0: trace.start, dx: trace.step, y: trace.values, name: "ECG", mode: "lines", line: {color: INK, width: 1},
    hovertemplate: "%{y:.3f} at %{x:.3f} s<extra></extra>",
  });
  if (chosen) shapes.push({
    type: "line", x0: chosen.time_s, x1: chosen.time_s, yref: "paper", y0: 0, y1: 1, layer: "below",
    line: {color: OUTCOMES[chosen.outcome].color, width: 8}, opacity: 0.22,
  });
  element.style.height = `${ECG_HEIGHT + lanesHeight + 64}px`;
  return Plotly.react(element, traces, {
    height: ECG_HEIGHT + lanesHeight + 64, margin: {l: 60, r: 8, t: 18, b: 46}, showlegend: false, dragmode: "pan",
    hovermode: "closest", font: {family: "system-ui, sans-serif", size: 12, color: INK}, shapes, annotations,
    xaxis: {range: [start, stop], anchor: "y2", title: {text: "time, s"}, exponentformat: "none", zeroline: false},
    yaxis: {domain: [split + 0.02, 1], fixedrange: true, zeroline: false, title: {text: "mV"}},
    yaxis2: {
      domain: [0, split], range: [names.length - 0.25, -0.5], fixedrange: true, zeroline: false, showgrid: false,
      tickvals: names.map((_, k) => k), ticktext: names, automargin: true,
    },
  }, {scrollZoom: true, displayModeBar: false, responsive: true, doubleClick: false});
}

function drawOverview(canvas, errors, {start, stop, seconds}) {
  canvas.width = canvas.clientWidth;
  const pen = canvas.getContext("2d"), scale = canvas.width / seconds, half = canvas.height / 2;
  pen.fillStyle = "#9cc7e6";
  pen.fillRect(start * scale, 0, Math.max((stop - start) * scale, 4), canvas.height);
  for (const error of errors) {
    pen.fillStyle = OUTCOMES[error.outcome].color;
    pen.fillRect(error.time_s * scale, error.outcome === "fp" ? 2 : half, 1.5, half - 2);
  }
}
