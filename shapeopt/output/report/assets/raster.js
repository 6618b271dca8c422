// Triangles with a depth buffer and values that vary across them. It needs no graphics card.

class Raster {
  constructor(width, height) {
    this.image = new ImageData(width, height);
    this.depth = new Float32Array(width * height).fill(-Infinity);
  }

  // x, y and z are in pixels, with z toward the viewer. A `ghost` only tints what is behind it.
  triangles([x, y, z], cells, { colour, values, range, lit, edges, ghost }) {
    const { width, height, data: pixels } = this.image, depth = this.depth;
    for (let k = 0; k < cells.length; k += 3) {
      const a = cells[k], b = cells[k + 1], c = cells[k + 2];
      const ux = x[b] - x[a], uy = y[b] - y[a], uz = z[b] - z[a];
      const vx = x[c] - x[a], vy = y[c] - y[a], vz = z[c] - z[a];
      const area = ux * vy - uy * vx;
      const left = Math.max(0, Math.ceil(Math.min(x[a], x[b], x[c])));
      const right = Math.min(width - 1, Math.max(x[a], x[b], x[c]));
      const top = Math.max(0, Math.ceil(Math.min(y[a], y[b], y[c])));
      const bottom = Math.min(height - 1, Math.max(y[a], y[b], y[c]));
      if (!area || left > right || top > bottom) continue;

      const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz;
      const facing = Math.abs(-0.3 * nx - 0.4 * ny + 0.866 * area) / Math.hypot(nx, ny, area);
      const light = lit ? 1 - lit * (1 - facing) : 1;
      const heightA = Math.abs(area) / Math.hypot(ux - vx, uy - vy);
      const heightB = Math.abs(area) / Math.hypot(vx, vy), heightC = Math.abs(area) / Math.hypot(ux, uy);
      for (let row = top; row <= bottom; row++) {
        for (let column = left; column <= right; column++) {
          const dx = column - x[a], dy = row - y[a];
          const wb = (dx * vy - dy * vx) / area, wc = (ux * dy - uy * dx) / area, wa = 1 - wb - wc;
          if (wa < -1e-9 || wb < -1e-9 || wc < -1e-9) continue;
          const at = row * width + column, here = z[a] + wb * uz + wc * vz;
          if (here < depth[at]) continue;
          const rgb = values ? colourOf(wa * values[a] + wb * values[b] + wc * values[c], range) : colour;
          const inside = edges ? Math.min(1, wa * heightA, wb * heightB, wc * heightC) : 1;
          const shade = light * (0.62 + 0.38 * inside);
          const cover = ghost ? 0.22 : 1, behind = (pixels[4 * at + 3] / 255) * (1 - cover);
          for (let channel = 0; channel < 3; channel++) {
            const mixed = cover * shade * rgb[channel] + behind * pixels[4 * at + channel];
            pixels[4 * at + channel] = mixed / (cover + behind);
          }
          pixels[4 * at + 3] = 255 * (cover + behind);
          if (!ghost) depth[at] = here;
        }
      }
    }
  }
}
