// The page's state lives in the address, after the #, so that every view is a link.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const MOST_ROWS = 200, MOST_AT_FIRST = 3, SHORTEST = 0.05;
const byId = id => document.getElementById(id);
const answers = new Map();
let turn = 0;  // an answer to an earlier turn is dropped
let view = null;  // what is on show: the window, the listed errors and the chosen one

const state = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function go(changes, {replace = false} = {}) {
  const kept = Object.entries({...state(), ...changes}).filter(([, value]) => value !== "" && value != null);
  history[replace ? "replaceState" : "pushState"](null, "", "#" + new URLSearchParams(kept));
  return refresh();
}

async function ask(name, parameters) {
  const response = await fetch(`api/${name}?` + new URLSearchParams({...parameters, token: TOKEN}));
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function remembered(name, parameters = {}) {
  const key = JSON.stringify(parameters);
  if (answers.get(name)?.key !== key) {
    answers.set(name, {key, answer: ask(name, parameters)});
    answers.get(name).answer.catch(() => answers.delete(name));
  }
  return answers.get(name).answer;
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const text = (title, value) => ({title, value, className: ""});
const number = (title, key, digits = 0) => ({
  title, className: "n",
  value: row => row[key]?.toLocaleString("en", {minimumFractionDigits: digits, maximumFractionDigits: digits}),
});

function table(rows, columns, isCurrent, choose) {
  const cells = (tag, content) => columns.map(own => element(tag, {className: own.className}, content(own) ?? "–"));
  const lines = rows.map(row => element("tr", {
    ariaCurrent: String(isCurrent(row)), tabIndex: 0,
    onclick: () => choose(row), onkeydown: event => event.key === "Enter" && choose(row),
  }, ...cells("td", own => own.value(row))));
  const head = element("thead", {}, element("tr", {}, ...cells("th", own => own.title)));
  return element("table", {}, head, element("tbody", {}, ...lines));
}

const ELSEWHERE = {start: "", stop: "", error: "", cause: "", rhythm: ""};

function showBoards({name, boards}, {database, detector}) {
  document.title = byId("name").textContent = `gpuqrs: ${name}`;
  const scores = [number("FP", "fp"), number("FN", "fn"), number("F1", "f1", 2)];
  const choose = row => go({...ELSEWHERE, database: row.database, detector: row.detector, record: "", lead: "", other: ""});
  byId("boards").replaceChildren(...boards.flatMap(board => [
    element("h2", {}, board.title),
    table(
      board.rows, [text("detector", row => row.name), ...("beats" in (board.rows[0] ?? {}) ? [number("beats", "beats")] : scores)],
      row => row.database === database && row.detector === detector, choose),
    ...board.notes.map(note => element("p", {}, note)),
  ]));
}

function showSignals(rows, {detector, record, lead}) {
  const cut = rows[0]?.total > rows.length ? `, the first ${rows.length} of ${rows[0].total.toLocaleString("en")}` : "";
  byId("signals-title").textContent = `Records by the errors of ${detector}${cut}`;
  const names = [text("record", row => row.record), text("lead", row => row.lead)];
  byId("signals").replaceChildren(table(
    rows, [...names, number("beats", "beats"), number("FP", "fp"), number("FN", "fn")],
    row => row.record === record && row.lead === lead, row => go({...ELSEWHERE, record: row.record, lead: row.lead})));
}

function showSignal(signal, shown, {database, record, lead, detector}) {
  const {age, sex, diagnoses} = signal.subject;
  byId("title").textContent = `${database} / ${record}, lead ${lead}`;
  byId("about").textContent = [
    `${(signal.seconds / 60).toFixed(1)} min at ${signal.fs} Hz`, `labels: ${signal.labels}`,
    age != null && `age ${Math.floor(age)}`, sex, diagnoses?.join(", "),
  ].filter(Boolean).join(" · ");
  const toggle = name => go({shown: (shown.includes(name) ? shown.filter(own => own !== name) : [...shown, name]).join("\n")});
  byId("shown").replaceChildren(...signal.detectors.map(name => element("label", {},
    element("input", {type: "checkbox", checked: shown.includes(name), disabled: name === detector, onchange: () => toggle(name)}),
    name)));
}

function fillChoices(id, first, choices, value) {
  byId(id).replaceChildren(new Option(first, ""), ...choices.map(([name, title]) => new Option(title, name)));
  byId(id).value = value ?? "";
}

const idOf = error => `${error.outcome}-${error.sample}`;

function showErrors(errors, listed, chosen, signal, now) {
  for (const facet of ["cause", "rhythm"]) {
    const counts = new Map(now[facet] ? [[now[facet], 0]] : []);
    for (const {[facet]: name} of errors.rows) if (name) counts.set(name, (counts.get(name) ?? 0) + 1);
    const choices = [...counts].sort((a, b) => b[1] - a[1]).map(([name, count]) => [name, `${name} (${count})`]);
    fillChoices(facet, "any", choices, now[facet]);
  }
  fillChoices("other", "none", signal.detectors.filter(name => name !== now.detector).map(name => [name, name]), now.other);
  const place = listed.indexOf(chosen), first = Math.max(place - MOST_ROWS / 2, 0);
  const cut = errors.total > errors.rows.length ? ` (the first of ${errors.total.toLocaleString("en")})` : "";
  const noun = `${now.other ? "change" : "error"}${listed.length === 1 ? "" : "s"}`;
  byId("count").textContent = `${chosen ? `${place + 1} of ` : ""}${listed.length} ${noun}${cut}`;
  const columns = [
    number("time, s", "time_s", 2), ...(now.other ? [text("change", row => row.change)] : []),
    text("error", row => OUTCOMES[row.outcome].name), text("likely cause", row => row.cause),
    text("beat", row => row.reference_label), text("rhythm", row => row.rhythm),
    number("bpm", "bpm"), number("noise", "noise", 2),
  ];
  const holder = byId("errors");
  holder.replaceChildren(table(listed.slice(first, first + MOST_ROWS), columns, row => row === chosen, goToError));
  holder.scrollTop = holder.querySelectorAll("tbody tr")[place - first]?.offsetTop - holder.clientHeight / 2 || 0;
}

function windowAt(middle, span, seconds) {
  const length = Math.min(Math.max(span, SHORTEST), seconds);
  const start = Math.min(Math.max(middle - length / 2, 0), seconds - length);
  return {start: +start.toFixed(3), stop: +(start + length).toFixed(3)};
}

function goToError(error) {
  const span = view.stop - view.start;
  return go({error: idOf(error), ...windowAt(error.time_s, span > 6 * view.span ? view.span : span, view.seconds)});
}

// From the chosen error if it is on show, and otherwise from the middle of the window.
function step(direction) {
  const {listed, chosen, start, stop} = view, middle = (start + stop) / 2;
  const isOnShow = chosen && chosen.time_s >= start && chosen.time_s <= stop;
  const nearest = direction > 0 ? listed.find(own => own.time_s > middle) : listed.findLast(own => own.time_s < middle);
  const target = isOnShow ? listed[listed.indexOf(chosen) + direction] : nearest ?? listed.at(direction > 0 ? 0 : -1);
  if (target) goToError(target);
}

function move(shift, zoom) {
  const span = view.stop - view.start;
  go(windowAt(view.start + span * (0.5 + shift), span * zoom, view.seconds), {replace: true});
}

async function showWindow(key, signal, shown, isCurrent) {
  const {start, stop, chosen} = view, margin = (stop - start) / 2;
  const answer = await remembered("window", {...key, detectors: shown.join("\n"), start: start - margin, stop: stop + margin});
  if (!isCurrent()) return;
  const chart = byId("chart"), isNew = !chart.data;
  await drawChart(chart, answer, {start, stop, chosen});
  if (isNew) chart.on("plotly_relayout", ({"xaxis.range[0]": from, "xaxis.range[1]": to}) =>
    to !== undefined && go(windowAt((from + to) / 2, to - from, view.seconds), {replace: true}));
  drawOverview(byId("overview"), view.listed, view);
  byId("hint").textContent = [
    !signal.has_ecg && "No store holds this signal's samples; evaluate it again to see the ECG.",
    answer.lanes.some(lane => lane.is_crowded) && "Only errors are marked at this scale.",
    "▲ found, ✖ false, ◆ missed, with the detector's label and confidence. Drag to pan, scroll to zoom.",
  ].filter(Boolean).join(" ");
}

async function showRecord(now, isCurrent) {
  const {database, record, lead, detector, other} = now, key = {database, record, lead};
  const signal = await remembered("signal", key);
  if (!isCurrent()) return;
  const wanted = [detector, other, ...now.shown?.split("\n") ?? signal.detectors.slice(0, MOST_AT_FIRST)];
  const shown = [...new Set(wanted)].filter(name => signal.detectors.includes(name));
  const hasWindow = +now.stop > +now.start;
  const window = hasWindow ? {start: +now.start, stop: +now.stop} : windowAt(0, signal.span, signal.seconds);
  view = {...window, seconds: signal.seconds, span: signal.span, listed: view?.listed ?? [], chosen: view?.chosen};
  showSignal(signal, shown, now);
  // The ECG does not wait for a long record's errors.
  const asked = remembered("errors", {...key, detector, other: other ?? ""});
  const soon = await Promise.race([asked, new Promise(resolve => setTimeout(resolve, 200))]).catch(() => null);
  if (!isCurrent()) return;
  if (!soon) {
    Object.assign(view, {listed: [], chosen: null});
    byId("errors").replaceChildren();
    byId("count").textContent = "naming the errors…";
    await showWindow(key, signal, shown, isCurrent);
  }
  const errors = await asked;
  if (!isCurrent()) return;
  view.listed = errors.rows.filter(row => ["cause", "rhythm"].every(facet => !now[facet] || row[facet] === now[facet]));
  view.chosen = view.listed.find(row => idOf(row) === now.error) ?? (hasWindow ? null : view.listed[0]);
  if (view.chosen && !hasWindow) Object.assign(view, windowAt(view.chosen.time_s, signal.span, signal.seconds));
  showErrors(errors, view.listed, view.chosen, signal, now);
  await showWindow(key, signal, shown, isCurrent);
}

async function render(isCurrent) {
  const now = state(), boards = await remembered("boards");
  if (!isCurrent()) return;
  if (!now.database || !now.detector) {
    const {database, detector} = boards.boards.flatMap(board => board.rows)[0];
    return go({database, detector}, {replace: true});
  }
  showBoards(boards, now);
  const signals = await remembered("signals", {database: now.database, detector: now.detector, text: byId("search").value});
  if (!isCurrent()) return;
  if (!now.record && signals.length) return go({record: signals[0].record, lead: signals[0].lead}, {replace: true});
  showSignals(signals, now);
  if (now.record) await showRecord(now, isCurrent);
}

async function refresh() {
  const own = ++turn, isCurrent = () => own === turn, problem = byId("problem");
  document.body.ariaBusy = "true";
  problem.hidden = true;
  try {
    await render(isCurrent);
  } catch (error) {
    if (isCurrent()) Object.assign(problem, {hidden: false, textContent: error.message});
  }
  if (isCurrent()) document.body.ariaBusy = "false";
}

const ACTIONS = {
  next: () => step(1), previous: () => step(-1), earlier: () => move(-0.5, 1), later: () => move(0.5, 1),
  closer: () => move(0, 0.5), wider: () => move(0, 2), whole: () => move(0, Infinity),
};
const KEYS = {
  n: "next", j: "next", p: "previous", k: "previous", ArrowLeft: "earlier", ArrowRight: "later",
  "+": "closer", "=": "closer", "-": "wider",
};
for (const [id, act] of Object.entries(ACTIONS)) byId(id).onclick = () => view && act();
for (const id of ["cause", "rhythm", "other"]) byId(id).onchange = ({target}) => {
  target.blur();
  go({[id]: target.value, start: "", stop: "", error: ""});
};
byId("search").oninput = refresh;
byId("overview").onclick = ({offsetX, target}) =>
  view && go(windowAt(view.seconds * offsetX / target.clientWidth, view.stop - view.start, view.seconds));
addEventListener("keydown", event => {
  const isForUs = !(event.ctrlKey || event.metaKey || event.altKey || event.target.matches("#search, select"));
  if (isForUs && view && KEYS[event.key]) ACTIONS[KEYS[event.key]]();
});
addEventListener("popstate", refresh);
refresh();
