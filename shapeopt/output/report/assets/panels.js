// The two large pictures: the design on its slider, and the last fields.

function curve(patch, values, colour) {
  const x = patch.axes[0], order = [...x.keys()].sort((a, b) => x[a] - x[b]);
  return { x: order.map((k) => x[k]), y: order.map((k) => values[k]), colour };
}

function wideChart(lines, label, range) {
  return chart(lines, { label, range, width: 1000, height: 360 }).node;
}

// Each of these pictures gives its elements, and a function that shows a frame.
function shapePicture(evolution, frames) {
  const viewer = new Viewer();
  viewer.look(evolution);
  const legend = viewer.solid
    ? [key("design", BLUE), key("fixed, translucent", GREY)]
    : [key("this step", BLUE), key("first", GREY), key("fixed", INK)];
  const layers = ({ design, fixed }) => viewer.solid
    ? [{ patch: design, colour: [112, 170, 240], lit: 0.65, edges: design.exact },
       { patch: fixed, colour: [150, 160, 175], lit: 0.7, ghost: true }]
    : [{ patch: fixed, colour: INK, width: 1.2 },
       { patch: frames[0].design, colour: GREY, width: 1.5 },
       { patch: design, colour: BLUE, width: 2.5 }];
  const nodes = [viewer.canvas, html("div", { class: "scale note" }, legend.flat()), viewer.tools];
  return [nodes, (frame) => viewer.show(layers(frame))];
}

function controlPicture(evolution, frames) {
  const [name] = frames[0].design.values.keys(), values = (frame) => frame.design.values.get(name);
  const range = extent(frames.map(values));
  if (evolution.kind === "graph") {
    const holder = html("div"), line = (frame, colour) => curve(frame.design, values(frame), colour);
    const legend = html("div", { class: "scale note" }, key(`${name} at this step`, BLUE), key("first", GREY));
    const graph = (frame) => wideChart([line(frames[0], GREY), line(frame, BLUE)], evolution.axis, range);
    return [[holder, legend], (frame) => holder.replaceChildren(graph(frame))];
  }
  const viewer = new Viewer();
  viewer.look(evolution);
  const paint = viewer.solid ? { colour: [150, 160, 175], lit: 0.7, ghost: true } : { colour: INK, width: 1.2 };
  const show = (frame) => viewer.show([{ patch: frame.fixed, ...paint }, { patch: frame.design, values: values(frame), range }]);
  return [[viewer.canvas, colourScale(name, range), viewer.tools], show];
}

// `onRow` hears which row of the history is shown.
function evolutionPanel(evolution, onRow) {
  const frames = evolution.frames.map((frame) =>
    ({ row: data.steps.indexOf(frame.step), design: unpack(frame.design), fixed: unpack(frame.fixed) }));
  const [nodes, show] = (evolution.kind === "shape" ? shapePicture : controlPicture)(evolution, frames);
  const end = frames.length - 1, readout = html("output");
  const slider = html("input", { type: "range", min: 0, max: end, value: end, "aria-label": "Step" });
  function update() {
    const frame = frames[slider.value], at = (name) => data.columns[name][frame.row];
    const facts = [`Iteration ${count(at("iteration"))}`, `cost ${number(at("cost"), 7)}`,
      `${count(at("vertices"))} vertices`, data.events[frame.row]];
    readout.textContent = facts.filter(Boolean).join(" · ");
    show(frame);
    onRow(frame.row);
  }

  let timer = null;
  function pause() {
    clearInterval(timer);
    [timer, play.textContent] = [null, "Play"];
  }
  function advance() {
    slider.value = (slider.valueAsNumber + 1) % frames.length;
    update();
    if (slider.valueAsNumber === end) pause();
  }
  const play = button("Play", () => {
    if (timer) pause();
    else [timer, play.textContent] = [setInterval(advance, Math.min(350, 6000 / frames.length)), "Pause"];
  });
  slider.oninput = () => {
    pause();
    update();
  };
  update();
  return html("div", { class: "card", id: "evolution" }, readout, html("div", { class: "bar" }, play, slider), nodes);
}

function fieldsPanel(views) {
  const options = (names) => names.map((name, value) => html("option", { value }, name));
  const viewChoice = html("select", { "aria-label": "View" }, options(views.map((view) => view.name)));
  const fieldChoice = html("select", { "aria-label": "Field" });
  const edges = html("input", { type: "checkbox" }), edgesLabel = html("label", {}, edges, " Mesh");
  const viewer = new Viewer(), below = html("div");
  let patch, names = [];
  function paint() {
    const name = names[fieldChoice.value], values = patch.values.get(name), range = extent([values]);
    if (patch.axes.length === 1) return below.replaceChildren(wideChart([curve(patch, values, BLUE)], "x"));
    viewer.show([{ patch, values, range, lit: viewer.solid ? 0.3 : 0, edges: edges.checked && patch.exact }]);
    below.replaceChildren(colourScale(name, range));
  }
  function choose() {
    const view = views[viewChoice.value], earlier = names[fieldChoice.value];
    patch = unpack(view.patch);
    names = [...patch.values.keys()];
    fieldChoice.replaceChildren(...options(names));
    fieldChoice.value = Math.max(0, names.indexOf(earlier));
    const line = (viewer.canvas.hidden = viewer.tools.hidden = patch.axes.length === 1);
    edgesLabel.hidden = line || !patch.exact;
    viewer.layers = [];
    if (!line) viewer.look(view);
    paint();
  }
  viewChoice.hidden = views.length === 1;
  viewChoice.onchange = choose;
  fieldChoice.onchange = edges.onchange = paint;
  choose();
  const choices = html("div", { class: "bar" }, fieldChoice, viewChoice, edgesLabel);
  return html("div", { class: "card", id: "fields" }, choices, viewer.canvas, below, viewer.tools);
}
