// The data, and how to make elements, numbers and colours.

const data = JSON.parse(document.getElementById("data").textContent);
const BLUE = "#1665c1", GREY = "#9aa6b5", INK = "#1b2533";

// Strings among the children become text, never markup.
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null));
  return node;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function button(label, action) {
  return Object.assign(html("button", {}, label), { onclick: action });
}

function key(label, colour, style = "solid") {
  return [html("i", { class: "key", style: `border-top: 2px ${style} ${colour}` }), label];
}

function number(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
  const text = size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
  return text.replace("e+", "e").replaceAll("-", "−");
}

function count(value) {
  return Number.isFinite(value) ? value.toLocaleString("en") : "–";
}

function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`;
  return seconds < 7200 ? `${number(seconds / 60, 3)} min` : `${number(seconds / 3600, 3)} h`;
}

function extent(lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  return low <= high ? [low, high] : [0, 0];
}

// The least of 1, 2 and 5 times a power of ten that reaches `size`.
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size * (1 - 1e-9));
}

function blob(index, Kind) {
  return new Kind(Uint8Array.from(atob(data.blobs[index]), (c) => c.charCodeAt(0)).buffer);
}

function unpackNumbers({ low, high, top, blob: index }) {
  const levels = blob(index, top > 2 ** 16 ? Uint32Array : Uint16Array);
  return Float64Array.from(levels, (n) => (n > top ? NaN : low + ((high - low) * n) / top));
}

function unpack(patch) {
  return {
    ...patch,
    axes: patch.axes.map(unpackNumbers),
    cells: blob(patch.cells, Uint16Array),
    values: new Map(patch.values.map(([name, numbers]) => [name, unpackNumbers(numbers)])),
  };
}

// Lightness rises steadily, so that the scale also reads in grey and to the colour-blind.
const STOPS = [[48, 18, 92], [52, 82, 150], [32, 144, 150], [96, 198, 104], [250, 230, 60]];
const COLOURS = Array.from({ length: 256 }, (_, k) => {
  const place = (k / 256) * (STOPS.length - 1), at = Math.floor(place);
  return STOPS[at].map((from, c) => Math.round(from + (STOPS[at + 1][c] - from) * (place - at)));
});

function colourOf(value, [low, high]) {
  const share = high > low ? (value - low) / (high - low) : 0.5;
  return COLOURS[Math.max(0, Math.min(255, Math.round(255 * share)))] ?? [200, 200, 200];
}

function colourScale(name, [low, high]) {
  const style = `background: linear-gradient(90deg, ${STOPS.map((c) => `rgb(${c})`)})`;
  const scale = high > low ? [number(low), html("i", { style }), number(high)] : [number(low)];
  return html("div", { class: "scale" }, html("b", {}, name), scale);
}
