// A canvas that pans and zooms, and in 3D rotates. It draws layers: a patch, and how to paint it.

// The turn and the tilt that look along x, y and z.
const FACING = [[-Math.PI / 2, Math.PI / 2], [0, Math.PI / 2], [0, 0]];

class Viewer {
  constructor() {
    this.canvas = html("canvas", { role: "img" });
    this.hint = html("span", { class: "note" });
    this.everything = button("Whole domain", () => this.frame(this.scene.whole));
    this.tools = html("div", { class: "bar" }, this.hint,
      button("+", () => this.zoom(1.5)), button("−", () => this.zoom(1 / 1.5)),
      this.everything, button("Reset view", () => this.look(this.scene)));
    this.layers = [];
    this.listen();
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  // A scene has the boxes `focus` and `whole`. A cut also has the axis `across` it, to look along.
  look(scene) {
    this.scene = scene;
    this.solid = scene.focus[0].length === 3;
    [this.turn, this.tilt] = this.solid ? (FACING[scene.across] ?? [-0.6, 1.05]) : [0, 0];
    this.everything.hidden = String(scene.focus) === String(scene.whole);
    const drag = this.solid ? "Drag to rotate, with Shift to pan." : "Drag to pan.";
    this.hint.textContent = `${drag} Ctrl + scroll or double-click to zoom.`;
    this.frame(scene.focus);
  }

  frame([low, high]) {
    this.centre = low.map((from, k) => (from + high[k]) / 2);
    const edges = low.map((from, k) => this.rotated(...[0, 1, 2].map((c) => (c === k ? high[k] - from : 0))));
    this.sides = [0, 1].map((c) => edges.reduce((sum, edge) => sum + Math.abs(edge[c]), 0));
    // A design that was picked out of a far field is shown with some of its surroundings.
    const pickedOut = low === this.scene.focus[0] && !this.everything.hidden;
    // A box seen at an angle has empty corners to spare.
    this.magnified = this.solid && this.scene.across == null ? 1.25 : pickedOut ? 0.7 : 1;
    this.shift = [0, 0];
    this.draw();
  }

  show(layers) {
    this.layers = layers;
    this.draw();
  }

  zoom(factor, event) {
    const box = this.canvas.getBoundingClientRect();
    const about = event ? [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2] : [0, 0];
    const magnified = Math.max(1e-4, Math.min(1e5, this.magnified * factor));
    this.shift = this.shift.map((shift, k) => about[k] + ((shift - about[k]) * magnified) / this.magnified);
    this.magnified = magnified;
    this.draw();
  }

  listen() {
    const canvas = this.canvas;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.grip = event;
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      this.grip = null;
      this.draw();
    };
    canvas.onpointermove = (event) => {
      if (event.pointerId !== this.grip?.pointerId) return;
      const dx = event.clientX - this.grip.clientX, dy = event.clientY - this.grip.clientY;
      this.grip = event;
      if (this.solid && !event.shiftKey) [this.turn, this.tilt] = [this.turn + dx / 120, this.tilt - dy / 120];
      else this.shift = [this.shift[0] + dx, this.shift[1] + dy];
      this.draw();
    };
    canvas.ondblclick = (event) => this.zoom(event.shiftKey ? 0.5 : 2, event);
    canvas.addEventListener("wheel", (event) => {
      // A plain wheel is left to scroll the page.
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 100), event);
    }, { passive: false });
  }

  // To the right, down, and toward the viewer.
  rotated(x, y, z) {
    const cos = Math.cos(this.turn), sin = Math.sin(this.turn), away = sin * x + cos * y;
    const upright = Math.sin(this.tilt), flat = Math.cos(this.tilt);
    return [cos * x - sin * y, -flat * away - upright * z, flat * z - upright * away];
  }

  projected({ axes: [x, y, z] }) {
    const { width, height } = this.canvas, [cx, cy, cz] = this.centre;
    const origin = [width / 2 + this.shift[0] * this.density, height / 2 + this.shift[1] * this.density, 0];
    const [ex, ey, ez] = [this.rotated(1, 0, 0), this.rotated(0, 1, 0), this.rotated(0, 0, 1)];
    return origin.map((start, c) => x.map((_, k) =>
      start + this.scale * (ex[c] * (x[k] - cx) + ey[c] * (y[k] - cy) + (z ? ez[c] * (z[k] - cz) : 0))));
  }

  draw() {
    const canvas = this.canvas;
    if (!canvas.clientWidth || !canvas.clientHeight || !this.scene) return;
    // Smooth at rest, and quick while it is dragged.
    this.density = this.grip ? 1 : 2;
    const width = (canvas.width = Math.ceil(canvas.clientWidth * this.density));
    const height = (canvas.height = Math.ceil(canvas.clientHeight * this.density));
    this.scale = this.magnified * 0.92 * Math.min(width / this.sides[0], height / this.sides[1]);
    const pen = canvas.getContext("2d");
    const having = (corners) => this.layers.filter((layer) => layer.patch.corners === corners);
    if (having(3).length) {
      const raster = new Raster(width, height);
      for (const layer of having(3)) raster.triangles(this.projected(layer.patch), layer.patch.cells, layer);
      pen.putImageData(raster.image, 0, 0);
    }
    pen.lineCap = "round";
    for (const layer of having(2)) this.drawSegments(pen, layer);
    for (const layer of having(1)) this.drawDots(pen, layer);
    pen.scale(this.density, this.density);
    pen.font = "12px system-ui, sans-serif";
    pen.lineWidth = 1.5;
    pen.fillStyle = "#fafbfdd9";
    pen.strokeStyle = INK;
    if (this.solid) this.drawAxes(pen, 46, canvas.clientHeight - 46);
    else this.drawRuler(pen, 16, canvas.clientHeight - 14);
  }

  drawSegments(pen, { patch, colour, width }) {
    const [x, y] = this.projected(patch), cells = patch.cells;
    pen.beginPath();
    for (let k = 0; k < cells.length; k += 2) {
      pen.moveTo(x[cells[k]], y[cells[k]]);
      pen.lineTo(x[cells[k + 1]], y[cells[k + 1]]);
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: width * this.density }).stroke();
  }

  drawDots(pen, { patch, values, range }) {
    const [x, y, z] = this.projected(patch);
    const radius = this.density * Math.min(7, (260 * Math.sqrt(this.magnified)) / Math.sqrt(x.length));
    for (const k of [...x.keys()].sort((a, b) => z[a] - z[b])) {
      pen.fillStyle = `rgb(${colourOf(values[k], range)})`;
      pen.beginPath();
      pen.arc(x[k], y[k], radius, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  drawRuler(pen, x, y) {
    const length = roundStep((50 * this.density) / this.scale), pixels = (length * this.scale) / this.density;
    pen.fillRect(x - 8, y - 24, pixels + 16, 31);
    pen.stroke(new Path2D(`M${x} ${y - 5}v5h${pixels}v-5`));
    Object.assign(pen, { fillStyle: INK, textAlign: "center" }).fillText(number(length), x + pixels / 2, y - 8);
  }

  drawAxes(pen, x, y) {
    Object.assign(pen, { fillStyle: INK, textAlign: "center", textBaseline: "middle" });
    [..."xyz"].forEach((name, k) => {
      const [dx, dy] = this.rotated(...[0, 1, 2].map((c) => Number(c === k)));
      pen.stroke(new Path2D(`M${x} ${y}l${26 * dx} ${26 * dy}`));
      pen.fillText(name, x + 36 * dx, y + 36 * dy);
    });
  }
}
