// Line charts in SVG.

const EVENTS = new Map([["refined", ["#d9780f", "dashed", "5 3"]], ["remeshed", ["#9046c4", "dotted", "2 2"]],
  ["restored", ["#2a9d5c", "dashed", "5 3"]], ["opened", ["#1f7fc4", "solid", "none"]],
  ["cut", ["#c43d3d", "solid", "none"]], ["merged", ["#8a7a1e", "solid", "none"]]]);

// `share` takes a value to [0, 1]; `ticks` pairs values with their labels.
function axis([low, high], { log = false, whole = false, margin = 0 }) {
  const forward = log ? Math.log10 : (value) => value;
  let from = forward(low), to = forward(high);
  if (log) [from, to] = [Math.floor(from), Math.max(Math.ceil(to), Math.floor(from) + 1)];
  else if (whole) to = Math.max(to, from + 1);
  else {
    // A quantity that is held to rounding errors is drawn as the flat line that it is.
    const size = Math.max(Math.abs(from), Math.abs(to));
    const pad = to - from > 1e-8 * size ? margin * (to - from) : 0.01 * size || 1;
    [from, to] = [from - pad, to + pad];
  }
  const step = Math.max(roundStep((to - from) / 6), log || whole ? 1 : 0), ticks = [];
  for (let k = Math.ceil(from / step); k * step <= to + 1e-9 * step; k++) {
    ticks.push(log ? [10 ** (k * step), number(10 ** (k * step))] : [k * step, number(k * step, 11)]);
  }
  return { share: (value) => (forward(value) - from) / (to - from), ticks };
}

// Each line has `x`, `y` and a `colour`. Each mark is an x and the name of an event.
function chart(lines, { label, log, whole, range, marks = [], width = 360, height = 210 }) {
  const usable = (value) => Number.isFinite(value) && (!log || value > 0);
  const across = axis(extent(lines.map((line) => line.x)), { whole });
  const up = axis(range ?? extent(lines.map((line) => line.y.filter(usable))), { log, margin: 0.06 });
  const left = 12 + 6.6 * Math.max(4, ...up.ticks.map(([, text]) => text.length));
  const right = width - 12, top = 12, bottom = height - 34;
  const x = (value) => left + (right - left) * across.share(value);
  const y = (value) => bottom + (top - bottom) * up.share(value);
  const upright = (at, style) => svg("line", { x1: at, x2: at, y1: top, y2: bottom, ...style });
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);

  const node = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  for (const [value, words] of up.ticks) {
    node.append(svg("line", { x1: left, x2: right, y1: y(value), y2: y(value), stroke: "#e8ecf2" }));
    node.append(text(left - 6, y(value) + 4, "end", words));
  }
  for (const [value, words] of across.ticks) node.append(text(x(value), bottom + 15, "middle", words));
  node.append(text((left + right) / 2, height - 3, "middle", label));
  for (const [at, event] of marks) {
    const [stroke, , dashes] = EVENTS.get(event) ?? [GREY, "", "1 3"];
    node.append(upright(x(at), { class: "event", stroke, "stroke-dasharray": dashes }));
  }
  for (const line of lines) {
    let d = "";
    line.y.forEach((value, k) => {
      if (!usable(value)) return;
      const cx = x(line.x[k]).toFixed(1), cy = y(value).toFixed(1);
      d += `${usable(line.y[k - 1]) ? "L" : "M"}${cx} ${cy}`;
      if (line.y.length <= 40) node.append(svg("circle", { cx, cy, r: 2.2, fill: line.colour }));
    });
    node.append(svg("path", { d, fill: "none", stroke: line.colour, "stroke-width": 1.8, "stroke-linejoin": "round" }));
  }

  const ring = svg("circle", { r: 0, fill: "white", stroke: BLUE, "stroke-width": 2 });
  node.append(ring);
  const main = lines.at(-1);
  return {
    node,
    point(k) {
      filled(ring, usable(main.y[k]) ? { r: 4.5, cx: x(main.x[k]), cy: y(main.y[k]) } : { r: 0 }, []);
    },
    nearest(event) {
      const box = node.getBoundingClientRect(), at = ((event.clientX - box.left) * width) / box.width;
      const gap = (k) => Math.abs(x(main.x[k]) - at);
      return main.x.reduce((best, _, k) => (gap(k) <= gap(best) ? k : best), 0);
    },
  };
}
