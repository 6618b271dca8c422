// The page's sections, from top to bottom.

function badge({ converged, reason }) {
  const [kind, word] = reason === null ? ["open", "Unfinished"] : converged ? ["good", "Converged"] : ["bad", "Not converged"];
  return html("span", { class: `badge ${kind}` }, word);
}

function header(...line) {
  return html("header", {}, html("p", { class: "brand" }, "shapeopt report"), html("h1", {}, data.name), html("p", {}, line));
}

function table(rows, attributes = {}) {
  const row = ([name, ...cells]) => html("tr", {}, html("th", {}, name), cells.map((cell) => html("td", {}, cell)));
  return html("table", attributes, rows.map(row));
}

function card(title, ...content) {
  return html("div", { class: "card" }, html("h3", {}, title), content);
}

function section(title, ...content) {
  return html("section", {}, html("h2", {}, title), content);
}

// The summary also counts what followed the last accepted design.
function elapsed(summary, last) {
  return Math.max(last.seconds, Object.values(summary.seconds).reduce((sum, time) => sum + time, 0));
}

function tiles({ summary, last, columns }) {
  const tile = (name, value, ...notes) => html("div", { class: "card" }, html("div", { class: "note" }, name),
    html("strong", {}, value), notes.filter(Boolean).map((note) => html("div", { class: "note" }, note)));
  const first = columns.cost[0], ratio = last.cost / first, change = (100 * (last.cost - first)) / Math.abs(first);
  const gain = first > 0 && ratio > 0 && ratio < 0.01 ? `÷ ${number(1 / ratio, 3)}`
    : `${change > 0 ? "+" : ""}${number(change, 3)}%`;
  const error = summary.error_estimate;
  return html("div", { class: "tiles" },
    tile("Cost", number(last.cost, 6), `from ${number(first)}${Number.isFinite(change) ? ` (${gain})` : ""}`,
      Number.isFinite(error) && `mesh error about ${number(Math.abs(error), 2)}`),
    tile("Iterations", count(last.iteration), `${count(Math.max(last.state_solves, summary.state_solves ?? 0))} state solves`),
    tile("Gradient norm", number(last.gradient_norm, 2), "relative to the first"),
    tile("Vertices", count(last.vertices), `worst cell quality ${number(last.quality, 2)}`),
    tile("Time", duration(elapsed(summary, last)), `on ${summary.ranks} rank${summary.ranks > 1 ? "s" : ""}`));
}

// Every chart of the history, as a function that points at a row.
const pointers = [];

function pointAt(row) {
  for (const pointer of pointers) pointer(row);
}

function historyCard(title, column, options = {}) {
  const x = data.columns.iteration, y = data.columns[column], [low, high] = extent([y]);
  const marks = data.events.flatMap((event, row) => (event ? [[x[row], event]] : []));
  const log = high > 0 && (options.log ?? (low > 0 && high > 50 * low));
  const plot = chart([{ x, y, colour: BLUE }], { ...options, label: "iteration", whole: true, marks, log });
  const readout = html("output");
  pointers.push((row) => {
    plot.point(row);
    readout.textContent = `${number(y[row], 7)} at ${count(x[row])}`;
  });
  plot.node.onpointermove = (event) => pointAt(plot.nearest(event));
  return html("div", { class: "card" }, html("div", { class: "heading" }, html("h3", {}, title), readout), plot.node);
}

function historySections() {
  const named = (prefix) => Object.keys(data.columns).filter((c) => c.startsWith(prefix)).map((c) => c.slice(prefix.length));
  const cards = (prefix, title) => named(prefix).map((name) => historyCard(`${title}: ${name}`, prefix + name));
  const events = [...EVENTS].filter(([event]) => data.events.includes(event));
  const keys = () => html("p", { class: "note" }, events.flatMap(([event, [colour, style]]) => key(event, colour, style)));
  const grid = (...cards) => [html("div", { class: "grid" }, ...cards), events.length ? keys() : null];
  const [fewest, most] = extent([data.columns.vertices]);
  const convergence = section("Convergence", ...grid(
    historyCard("Cost", "cost"),
    historyCard("Relative gradient norm", "gradient_norm", { log: true }),
    historyCard("Worst cell quality", "quality", { log: false, range: [0, 1] }),
    most > 1.5 * fewest ? historyCard("Vertices", "vertices") : null,
    cards("term:", "Term")));
  const constraints = [...cards("constraint:", "Constraint"), ...cards("multiplier:", "Multiplier")];
  return [convergence, constraints.length ? section("Constraints and multipliers", ...grid(constraints)) : null];
}

function detailsSection({ seconds, settings, versions }) {
  const times = Object.entries(seconds).sort((a, b) => b[1] - a[1]);
  const total = times.reduce((sum, [, time]) => sum + time, 0) || 1;
  const bar = (time) => html("div", { class: "share", style: `width: ${(100 * time) / times[0][1] || 0}%` });
  const rows = times.map(([name, time]) => [name, bar(time), duration(time), `${Math.round((100 * time) / total)}%`]);
  const listing = (entries) => table(Object.entries(entries).map(([name, value]) => [name, String(value)]));
  return section("The run", html("div", { class: "grid" },
    card("Where the time went", table(rows, { class: "times" })),
    card("Settings", listing(settings)), card("Versions", listing(versions))));
}

// Runs of earlier releases have no list of solvers.
function solversSection({ solvers }) {
  if (!solvers?.length) return null;
  const listing = table(solvers.map(({ state, unknowns, method, solves, steps, setups }) =>
    [state, method, count(unknowns), count(solves), count(steps), count(setups)]));
  listing.prepend(html("tr", {}, ["State", "Method", "Unknowns", "Linear solves", "Krylov steps", "Set-ups"].map((name) => html("th", {}, name))));
  const note = "The counts are those on the last mesh since the run was started or resumed, adjoints included.";
  return section("Linear solvers", html("div", { class: "card" }, listing, html("p", { class: "note" }, note)));
}

const WISHES = { wall: "to pinch off", gap: "to close", corner: "a corner that no cells can fill" };

// Runs of earlier releases have no list of contacts.
function contactsSection({ contacts }) {
  if (!contacts?.length) return null;
  const listing = table(contacts.map(({ kind, position, width }) =>
    [WISHES[kind] ?? kind, `(${position.map((x) => number(x, 4)).join(", ")})`, number(width, 2)]));
  listing.prepend(html("tr", {}, ["It wants", "Near", "Width"].map((name) => html("th", {}, name))));
  const note = "The topology is kept, so these places stay as wide as the cells need. They get thinner with refinement.";
  return section("Where the shape is held", html("div", { class: "card" }, listing, html("p", { class: "note" }, note)));
}

function gainSection({ gain }) {
  if (!gain) return null;
  const { cost, vertices, constraints } = gain;
  const row = (show) => ([name, at]) => [name, ...[at.first, at.last, at.finer_first, at.finer_last].map((x) => show(x))];
  const numbers = [["cost", cost], ...Object.entries(constraints)].map(row((x) => number(x, 6)));
  const listing = table([row(count)(["vertices", vertices]), ...numbers]);
  listing.prepend(html("tr", {}, ["", "First", "Last", "Finer, first", "Finer, last"].map((name) => html("th", {}, name))));
  const share = (100 * (cost.finer_first - cost.finer_last)) / (cost.first - cost.last);
  const note = Number.isFinite(share) ? html("p", { class: "note" }, `The finer meshes show ${number(share, 3)}% of the gain.`) : null;
  return section("On finer meshes", html("div", { class: "card" }, listing, note));
}

function runPage({ summary, evolution, fields }) {
  const history = historySections();
  pointAt(data.steps.length - 1);
  const missing = (what) => html("div", { class: "card note" }, `The folder holds no ${what}.`);
  const fieldsIteration = data.columns.iteration[data.steps.indexOf(fields.step)];
  return [
    header(badge(summary), summary.reason ?? "the run is still going, or was killed"),
    tiles(data),
    section(evolution && evolution.kind !== "shape" ? "Control" : "Shape",
      evolution ? evolutionPanel(evolution, pointAt) : missing("outlines")),
    contactsSection(summary),
    gainSection(summary),
    fields.views.length
      ? section(`Fields at iteration ${count(fieldsIteration)}`, fieldsPanel(fields.views))
      : section("Fields", missing("fields")),
    ...history,
    solversSection(summary),
    detailsSection(summary),
  ];
}

function indexPage({ runs }) {
  const rows = runs.map(({ name, link, summary, last }) => [html("a", { href: link }, name), badge(summary),
    number(last.cost, 7), count(last.iteration), count(last.vertices), duration(elapsed(summary, last))]);
  const listing = table(rows);
  listing.prepend(html("tr", {}, ["Run", "State", "Cost", "Iterations", "Vertices", "Time"].map((name) => html("th", {}, name))));
  return [header("Each run has a report of its own, in its folder."), section("Runs", html("div", { class: "card" }, listing))];
}

document.title = `${data.name} · shapeopt report`;
filled(document.querySelector("main"), {}, data.runs ? indexPage(data) : runPage(data));
