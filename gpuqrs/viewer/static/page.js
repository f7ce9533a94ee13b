// Run the viewer's page: fetch from the server, fill the tables, and handle clicks and keys.
// The page's state lives in the address, after the #, so that every view is a link. All times are in seconds.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const MAX_ERROR_ROWS = 200;
const DEFAULT_LANE_COUNT = 3;  // so many of a signal's detectors are shown until the user chooses
const MIN_WINDOW_S = 0.05;
const ERRORS_WAIT_MS = 200;  // if the errors take longer than this to arrive, the ECG is drawn without them first
const byId = id => document.getElementById(id);
const lastRequests = new Map();  // for each endpoint, its last parameters and the promise of their response
let refreshCount = 0;  // a response that arrives after a later refresh has begun is dropped
// What is on screen: the window's `start` and `stop`, the signal's `duration`, the window's `defaultSpan`,
// the `listedErrors` that pass the filters, and the `selectedError`.
let view = null;

// Return the page's state as it stands in the address.
const readState = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// Change some of the state and redraw. An empty value removes its key; `replace` adds no entry to the history.
function navigate(changes, {replace = false} = {}) {
  const entries = Object.entries({...readState(), ...changes}).filter(([, value]) => value !== "" && value != null);
  history[replace ? "replaceState" : "pushState"](null, "", "#" + new URLSearchParams(entries));
  return refresh();
}

// Call one of the server's endpoints and return its JSON, or throw the server's message.
async function fetchJson(endpoint, parameters) {
  const response = await fetch(`api/${endpoint}?` + new URLSearchParams({...parameters, token: TOKEN}));
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Call an endpoint, reusing its last response if the parameters are the same and that request did not fail.
function fetchCached(endpoint, parameters = {}) {
  const key = JSON.stringify(parameters);
  if (lastRequests.get(endpoint)?.key !== key) {
    lastRequests.set(endpoint, {key, response: fetchJson(endpoint, parameters)});
    lastRequests.get(endpoint).response.catch(() => lastRequests.delete(endpoint));
  }
  return lastRequests.get(endpoint).response;
}

// Create a DOM element with some properties and children. Strings become text, and never HTML.
function makeElement(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Describe a table's column: its title, its class, and a function `value` from a row to the cell's text.
const textColumn = (title, value) => ({title, value, className: ""});
const numberColumn = (title, key, digits = 0) => ({
  title, className: "number",
  value: row => row[key]?.toLocaleString("en", {minimumFractionDigits: digits, maximumFractionDigits: digits}),
});

// Create a table that highlights the selected row, and calls `onSelect` with a row on a click or Enter.
function makeTable(rows, columns, isSelected, onSelect) {
  const makeCells = (tag, textOf) => columns.map(
    column => makeElement(tag, {className: column.className}, textOf(column) ?? "–"));
  const rowElements = rows.map(row => makeElement("tr", {
    ariaCurrent: String(isSelected(row)), tabIndex: 0,
    onclick: () => onSelect(row), onkeydown: event => event.key === "Enter" && onSelect(row),
  }, ...makeCells("td", column => column.value(row))));
  const head = makeElement("thead", {}, makeElement("tr", {}, ...makeCells("th", column => column.title)));
  return makeElement("table", {}, head, makeElement("tbody", {}, ...rowElements));
}

// These parts of the state belong to one signal, and are cleared on leaving it.
const CLEARED_SIGNAL_STATE = {start: "", stop: "", error: "", cause: "", rhythm: ""};

// Fill the sidebar with the leaderboards, in which a click selects a database and a detector.
function showLeaderboards({name, leaderboards}, {database, detector}) {
  document.title = byId("name").textContent = `gpuqrs: ${name}`;
  const scoreColumns = [numberColumn("FP", "fp"), numberColumn("FN", "fn"), numberColumn("F1", "f1", 2)];
  const isSelected = row => row.database === database && row.detector === detector;
  const select = row => navigate(
    {...CLEARED_SIGNAL_STATE, database: row.database, detector: row.detector, record: "", lead: "", other: ""});
  byId("leaderboards").replaceChildren(...leaderboards.flatMap(({title, rows, notes}) => {
    const isUnlabelled = "beats" in (rows[0] ?? {});
    const valueColumns = isUnlabelled ? [numberColumn("beats", "beats")] : scoreColumns;
    return [
      makeElement("h2", {}, title),
      makeTable(rows, [textColumn("detector", row => row.name), ...valueColumns], isSelected, select),
      ...notes.map(note => makeElement("p", {}, note)),
    ];
  }));
}

// Fill the sidebar with the selected detector's signals, in which a click selects a record and a lead.
function showSignals(rows, {detector, record, lead}) {
  const isTruncated = rows[0]?.total > rows.length;
  const truncationNote = isTruncated ? `, the first ${rows.length} of ${rows[0].total.toLocaleString("en")}` : "";
  byId("signals-title").textContent = `Records by the errors of ${detector}${truncationNote}`;
  const columns = [
    textColumn("record", row => row.record), textColumn("lead", row => row.lead),
    numberColumn("beats", "beats"), numberColumn("FP", "fp"), numberColumn("FN", "fn"),
  ];
  byId("signals").replaceChildren(makeTable(
    rows, columns, row => row.record === record && row.lead === lead,
    row => navigate({...CLEARED_SIGNAL_STATE, record: row.record, lead: row.lead})));
}

// Show the selected signal's name and details, and a checkbox for each detector's lane.
function showSignalHeader(signal, shownDetectors, {database, record, lead, detector}) {
  const {age, sex, diagnoses} = signal.subject;
  byId("title").textContent = `${database} / ${record}, lead ${lead}`;
  byId("about").textContent = [
    `${(signal.seconds / 60).toFixed(1)} min at ${signal.fs} Hz`, `labels: ${signal.labels}`,
    age != null && `age ${Math.floor(age)}`, sex, diagnoses?.join(", "),
  ].filter(Boolean).join(" · ");
  const toggleLane = name => {
    const names = shownDetectors.includes(name) ? shownDetectors.filter(other => other !== name) : [...shownDetectors, name];
    return navigate({shown: names.join("\n")});
  };
  const makeCheckbox = name => makeElement("input", {
    type: "checkbox", checked: shownDetectors.includes(name), disabled: name === detector, onchange: () => toggleLane(name),
  });
  byId("shown").replaceChildren(...signal.detectors.map(name => makeElement("label", {}, makeCheckbox(name), name)));
}

// Fill a drop-down list with an option for no choice, and then with options given as [value, title].
function fillSelect(id, noChoiceTitle, options, selectedValue) {
  byId(id).replaceChildren(new Option(noChoiceTitle, ""), ...options.map(([value, title]) => new Option(title, value)));
  byId(id).value = selectedValue ?? "";
}

// Return the text that identifies an error in the address.
const errorId = error => `${error.outcome}-${error.sample}`;

// Fill the filters from all of a signal's errors, and the table with the listed errors around the selected one.
function showErrors(errors, listedErrors, selectedError, signal, state) {
  for (const facet of ["cause", "rhythm"]) {
    const counts = new Map(state[facet] ? [[state[facet], 0]] : []);
    for (const {[facet]: name} of errors.rows) if (name) counts.set(name, (counts.get(name) ?? 0) + 1);
    const commonestFirst = [...counts].sort((first, second) => second[1] - first[1]);
    fillSelect(facet, "any", commonestFirst.map(([name, count]) => [name, `${name} (${count})`]), state[facet]);
  }
  const otherDetectors = signal.detectors.filter(name => name !== state.detector);
  fillSelect("other", "none", otherDetectors.map(name => [name, name]), state.other);
  const selectedIndex = listedErrors.indexOf(selectedError), firstIndex = Math.max(selectedIndex - MAX_ERROR_ROWS / 2, 0);
  const truncationNote = errors.total > errors.rows.length ? ` (the first of ${errors.total.toLocaleString("en")})` : "";
  const noun = `${state.other ? "change" : "error"}${listedErrors.length === 1 ? "" : "s"}`;
  const position = selectedError ? `${selectedIndex + 1} of ` : "";
  byId("count").textContent = `${position}${listedErrors.length} ${noun}${truncationNote}`;
  const columns = [
    numberColumn("time, s", "time_s", 2), ...(state.other ? [textColumn("change", row => row.change)] : []),
    textColumn("error", row => OUTCOME_STYLES[row.outcome].name), textColumn("likely cause", row => row.cause),
    textColumn("beat", row => row.reference_label), textColumn("rhythm", row => row.rhythm),
    numberColumn("bpm", "bpm"), numberColumn("noise", "noise", 2),
  ];
  const container = byId("errors"), rows = listedErrors.slice(firstIndex, firstIndex + MAX_ERROR_ROWS);
  container.replaceChildren(makeTable(rows, columns, row => row === selectedError, goToError));
  const selectedRow = container.querySelectorAll("tbody tr")[selectedIndex - firstIndex];
  container.scrollTop = selectedRow?.offsetTop - container.clientHeight / 2 || 0;
}

// Return the start and stop of a window of some span around a time, moved or shortened to lie within the signal.
function windowAround(middle, span, duration) {
  const length = Math.min(Math.max(span, MIN_WINDOW_S), duration);
  const start = Math.min(Math.max(middle - length / 2, 0), duration - length);
  return {start: +start.toFixed(3), stop: +(start + length).toFixed(3)};
}

// Select an error and centre the window on it, zooming in if the window is too wide to show it.
function goToError(error) {
  const span = view.stop - view.start, newSpan = span > 6 * view.defaultSpan ? view.defaultSpan : span;
  return navigate({error: errorId(error), ...windowAround(error.time_s, newSpan, view.duration)});
}

// Go to the next error (direction 1) or the previous one (-1).
// Count from the selected error if it is in the window, and otherwise from the window's middle.
function goToAdjacentError(direction) {
  const {listedErrors, selectedError, start, stop} = view, middle = (start + stop) / 2;
  const isInWindow = selectedError && selectedError.time_s >= start && selectedError.time_s <= stop;
  const nearest = direction > 0
    ? listedErrors.find(error => error.time_s > middle)
    : listedErrors.findLast(error => error.time_s < middle);
  const target = isInWindow
    ? listedErrors[listedErrors.indexOf(selectedError) + direction]
    : nearest ?? listedErrors.at(direction > 0 ? 0 : -1);
  if (target) goToError(target);
}

// Shift the window by a share of its span, and multiply its span by a factor.
function panAndZoom(shift, spanFactor) {
  const span = view.stop - view.start;
  navigate(windowAround(view.start + span * (0.5 + shift), span * spanFactor, view.duration), {replace: true});
}

// Fetch and draw the window, with half a window more on either side so that dragging reveals more ECG.
// Here and below, `isLatest` tells whether the refresh that made the call is still the latest one.
async function showWindow(signalKey, signal, shownDetectors, isLatest) {
  const {start, stop, selectedError} = view, margin = (stop - start) / 2;
  const content = await fetchCached(
    "window", {...signalKey, detectors: shownDetectors.join("\n"), start: start - margin, stop: stop + margin});
  if (!isLatest()) return;
  const chart = byId("chart"), isFirstDrawing = !chart.data;
  await drawChart(chart, content, {start, stop, selectedError});
  if (isFirstDrawing) chart.on("plotly_relayout", ({"xaxis.range[0]": from, "xaxis.range[1]": to}) =>
    to !== undefined && navigate(windowAround((from + to) / 2, to - from, view.duration), {replace: true}));
  drawOverview(byId("overview"), view.listedErrors, view);
  byId("hint").textContent = [
    !signal.has_ecg && "No store holds this signal's samples; evaluate it again to see the ECG.",
    content.lanes.some(lane => lane.is_crowded) && "Only errors are marked at this scale.",
    "▲ found, ✖ false, ◆ missed, with the detector's label and confidence. Drag to pan, scroll to zoom.",
  ].filter(Boolean).join(" ");
}

// Show the selected signal's header, errors and chart. If the state has no window, open on the first error.
async function showSelectedSignal(state, isLatest) {
  const {database, record, lead, detector, other} = state, signalKey = {database, record, lead};
  const signal = await fetchCached("signal", signalKey);
  if (!isLatest()) return;
  const requested = [detector, other, ...state.shown?.split("\n") ?? signal.detectors.slice(0, DEFAULT_LANE_COUNT)];
  const shownDetectors = [...new Set(requested)].filter(name => signal.detectors.includes(name));
  const hasWindow = +state.stop > +state.start;
  const bounds = hasWindow ? {start: +state.start, stop: +state.stop} : windowAround(0, signal.span, signal.seconds);
  view = {
    ...bounds, duration: signal.seconds, defaultSpan: signal.span,
    listedErrors: view?.listedErrors ?? [], selectedError: view?.selectedError,
  };
  showSignalHeader(signal, shownDetectors, state);
  // The ECG does not wait for a long record's errors.
  const pendingErrors = fetchCached("errors", {...signalKey, detector, other: other ?? ""});
  const timeout = new Promise(resolve => setTimeout(resolve, ERRORS_WAIT_MS));
  const promptErrors = await Promise.race([pendingErrors, timeout]).catch(() => null);
  if (!isLatest()) return;
  if (!promptErrors) {
    Object.assign(view, {listedErrors: [], selectedError: null});
    byId("errors").replaceChildren();
    byId("count").textContent = "finding the causes of the errors…";
    await showWindow(signalKey, signal, shownDetectors, isLatest);
  }
  const errors = await pendingErrors;
  if (!isLatest()) return;
  const passesFilters = error => ["cause", "rhythm"].every(facet => !state[facet] || error[facet] === state[facet]);
  view.listedErrors = errors.rows.filter(passesFilters);
  view.selectedError =
    view.listedErrors.find(error => errorId(error) === state.error) ?? (hasWindow ? null : view.listedErrors[0]);
  if (view.selectedError && !hasWindow)
    Object.assign(view, windowAround(view.selectedError.time_s, signal.span, signal.seconds));
  showErrors(errors, view.listedErrors, view.selectedError, signal, state);
  await showWindow(signalKey, signal, shownDetectors, isLatest);
}

// Draw the whole page from the state. If that names no detector or no record, select the first.
async function render(isLatest) {
  const state = readState(), folder = await fetchCached("leaderboards");
  if (!isLatest()) return;
  if (!state.database || !state.detector) {
    const {database, detector} = folder.leaderboards.flatMap(leaderboard => leaderboard.rows)[0];
    return navigate({database, detector}, {replace: true});
  }
  showLeaderboards(folder, state);
  const signals = await fetchCached(
    "signals", {database: state.database, detector: state.detector, text: byId("search").value});
  if (!isLatest()) return;
  if (!state.record && signals.length) return navigate({record: signals[0].record, lead: signals[0].lead}, {replace: true});
  showSignals(signals, state);
  if (state.record) await showSelectedSignal(state, isLatest);
}

// Redraw the page, mark it as busy meanwhile, and show the message of any failure.
async function refresh() {
  const refreshNumber = ++refreshCount, isLatest = () => refreshNumber === refreshCount, problem = byId("problem");
  document.body.ariaBusy = "true";
  problem.hidden = true;
  try {
    await render(isLatest);
  } catch (error) {
    if (isLatest()) Object.assign(problem, {hidden: false, textContent: error.message});
  }
  if (isLatest()) document.body.ariaBusy = "false";
}

const ACTION_OF_BUTTON = {
  next: () => goToAdjacentError(1), previous: () => goToAdjacentError(-1),
  earlier: () => panAndZoom(-0.5, 1), later: () => panAndZoom(0.5, 1),
  "zoom-in": () => panAndZoom(0, 0.5), "zoom-out": () => panAndZoom(0, 2), whole: () => panAndZoom(0, Infinity),
};
const BUTTON_OF_KEY = {
  n: "next", j: "next", p: "previous", k: "previous", ArrowLeft: "earlier", ArrowRight: "later",
  "+": "zoom-in", "=": "zoom-in", "-": "zoom-out",
};
for (const [id, action] of Object.entries(ACTION_OF_BUTTON)) byId(id).onclick = () => view && action();
for (const id of ["cause", "rhythm", "other"]) byId(id).onchange = ({target}) => {
  target.blur();
  navigate({[id]: target.value, start: "", stop: "", error: ""});
};
byId("search").oninput = refresh;
byId("overview").onclick = ({offsetX, target}) =>
  view && navigate(windowAround(view.duration * offsetX / target.clientWidth, view.stop - view.start, view.duration));
addEventListener("keydown", event => {
  const isShortcut = !(event.ctrlKey || event.metaKey || event.altKey || event.target.matches("#search, select"));
  if (isShortcut && view && BUTTON_OF_KEY[event.key]) ACTION_OF_BUTTON[BUTTON_OF_KEY[event.key]]();
});
addEventListener("popstate", refresh);
refresh();
