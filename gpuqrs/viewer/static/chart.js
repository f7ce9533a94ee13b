// Draw one window of a signal: the ECG above, and below it a lane for the reference and one for each detector.
// All times are in seconds.
"use strict";

const INK_COLOUR = "#1f2933";
const MUTED_COLOUR = "#7b8794";
const OUTCOME_STYLES = {
  tp: {name: "found", color: "#0072b2", symbol: "triangle-up"},
  unscored: {name: "not scored", color: MUTED_COLOUR, symbol: "triangle-up"},
  fp: {name: "false", color: "#d55e00", symbol: "x"},
  fn: {name: "missed", color: "#b0379b", symbol: "diamond"},
};
const EPISODE_COLOURS = {unreadable: "#9aa5b1", noisy: "#e6c200", pause: "#56b4e9", fibrillation: "#009e73"};
const LANE_HEIGHT_PX = 34;
const ECG_HEIGHT_PX = 270;
const MARGINS_HEIGHT_PX = 64;
// Beats show their label and confidence only if there are fewer than this in a lane for every 1000 pixels.
// The count includes the beats that are fetched beyond the window's edges.
const MAX_LABELLED_BEATS = 135;
const MAX_NAME_LENGTH = 20;

// Escape text for Plotly, which interprets some HTML.
const escapeHtml = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
// Cut a long name short with an ellipsis.
const shorten = name => name.length > MAX_NAME_LENGTH ? name.slice(0, MAX_NAME_LENGTH - 1) + "…" : name;

// Return the Plotly traces that mark one detector's beats, one trace for each outcome. The reference is lane 0.
function laneTraces(lane, laneNumber, showsLabels) {
  return Object.entries(OUTCOME_STYLES).map(([outcome, {name, color, symbol}]) => {
    const indices = lane.time.map((_, k) => k).filter(k => lane.outcome[k] === outcome);
    const text = indices.map(k => `${lane.label[k]} ${lane.confidence[k]?.toFixed(2) ?? ""}`);
    return {
      x: indices.map(k => lane.time[k]), y: indices.map(() => laneNumber), yaxis: "y2", name, text,
      mode: showsLabels ? "markers+text" : "markers", textposition: "bottom center", textfont: {size: 10, color},
      marker: {color, symbol, size: 9},
      hovertemplate: `${escapeHtml(lane.detector)}: ${name} at %{x:.3f} s %{text}<extra></extra>`,
    };
  });
}

// Return the Plotly trace that writes the symbol of each reference beat, taken from any detector's lane.
function referenceTrace(lane) {
  return {
    x: lane.reference_time, y: lane.reference_time.map(() => 0), yaxis: "y2", name: "reference",
    text: lane.reference_label, mode: "text",
    textfont: {color: lane.reference_label.map(label => label === "N" ? MUTED_COLOUR : INK_COLOUR)},
    hovertemplate: "reference %{text} at %{x:.3f} s<extra></extra>",
  };
}

// Return the Plotly shape that shades an episode.
function episodeShape(episode, verticalExtent) {
  return {
    type: "rect", x0: episode.start, x1: episode.stop, ...verticalExtent, layer: "below", line: {width: 0},
    fillcolor: EPISODE_COLOURS[episode.name], opacity: 0.18, name: episode.name,
  };
}

// Return the Plotly annotation that names an episode at its start, or at the window's start if that is later.
function episodeCaption(episode, windowStart, overrides) {
  const position = {x: Math.max(episode.start, windowStart), xanchor: "left", showarrow: false};
  return {...position, text: escapeHtml(episode.name), font: {size: 11, color: MUTED_COLOUR}, ...overrides};
}

// Draw a response of /api/window into an element, from `start` to `stop`, and highlight the selected error.
function drawChart(element, {trace, lanes, episodes}, {start, stop, selectedError}) {
  const hasReference = lanes.some(lane => lane.reference_time.length);
  const laneNames = [hasReference ? "reference" : "", ...lanes.map(lane => escapeHtml(shorten(lane.detector)))];
  const lanesHeight = LANE_HEIGHT_PX * laneNames.length;
  const lanesShare = lanesHeight / (lanesHeight + ECG_HEIGHT_PX);
  const showsLabels = lanes.every(
    lane => !lane.is_crowded && lane.time.length < MAX_LABELLED_BEATS * element.clientWidth / 1000);
  const ecgExtent = {yref: "paper", y0: lanesShare, y1: 1};
  const traces = lanes.flatMap((lane, k) => laneTraces(lane, k + 1, showsLabels));
  const shapes = episodes.filter(episode => episode.kind === "quality").map(episode => episodeShape(episode, ecgExtent));
  const hasRoomForCaption = episode => Math.min(episode.stop, stop) - Math.max(episode.start, start) > (stop - start) / 30;
  const annotations = episodes.filter(hasRoomForCaption).map(episode => episodeCaption(
    episode, start, {yref: "paper", y: 1, yanchor: episode.kind === "rhythm" ? "bottom" : "top"}));
  lanes.forEach((lane, k) => lane.stretches.forEach(episode => {
    shapes.push(episodeShape(episode, {yref: "y2", y0: k + 0.6, y1: k + 1.6}));
    if (hasRoomForCaption(episode))
      annotations.push(episodeCaption(episode, start, {yref: "y2", y: k + 0.72, font: {size: 9, color: MUTED_COLOUR}}));
  }));
  if (hasReference && !lanes[0].is_crowded) traces.push(referenceTrace(lanes[0]));
  if (trace) traces.unshift({
    x0: trace.start, dx: trace.step, y: trace.values, name: "ECG", mode: "lines", line: {color: INK_COLOUR, width: 1},
    hovertemplate: "%{y:.3f} at %{x:.3f} s<extra></extra>",
  });
  if (selectedError) shapes.push({
    type: "line", x0: selectedError.time_s, x1: selectedError.time_s, yref: "paper", y0: 0, y1: 1, layer: "below",
    line: {color: OUTCOME_STYLES[selectedError.outcome].color, width: 8}, opacity: 0.22,
  });
  const height = ECG_HEIGHT_PX + lanesHeight + MARGINS_HEIGHT_PX;
  element.style.height = `${height}px`;
  return Plotly.react(element, traces, {
    height, margin: {l: 60, r: 8, t: 18, b: 46}, showlegend: false, dragmode: "pan",
    hovermode: "closest", font: {family: "system-ui, sans-serif", size: 12, color: INK_COLOUR}, shapes, annotations,
    xaxis: {range: [start, stop], anchor: "y2", title: {text: "time, s"}, exponentformat: "none", zeroline: false},
    yaxis: {domain: [lanesShare + 0.02, 1], fixedrange: true, zeroline: false, title: {text: "mV"}},
    yaxis2: {
      domain: [0, lanesShare], range: [laneNames.length - 0.25, -0.5], fixedrange: true, zeroline: false,
      showgrid: false, tickvals: laneNames.map((_, k) => k), ticktext: laneNames, automargin: true,
    },
  }, {scrollZoom: true, displayModeBar: false, responsive: true, doubleClick: false});
}

// Draw the strip that stands for the whole signal: the window as a box, false beats above and missed beats below.
function drawOverview(canvas, errors, {start, stop, duration}) {
  canvas.width = canvas.clientWidth;
  const context = canvas.getContext("2d"), pixelsPerSecond = canvas.width / duration, halfHeight = canvas.height / 2;
  context.fillStyle = "#9cc7e6";
  context.fillRect(start * pixelsPerSecond, 0, Math.max((stop - start) * pixelsPerSecond, 4), canvas.height);
  for (const error of errors) {
    context.fillStyle = OUTCOME_STYLES[error.outcome].color;
    context.fillRect(error.time_s * pixelsPerSecond, error.outcome === "fp" ? 2 : halfHeight, 1.5, halfHeight - 2);
  }
}
