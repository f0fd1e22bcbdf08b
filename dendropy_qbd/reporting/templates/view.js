// In CSS pixels.
const MARGIN = { left: 16, top: 8, bottom: 40 };
const LABEL_WIDTH = 200;
const LEAST_LABELLED_ROW = 9;
const LARGEST_FONT = 13;
const THINNEST = 0.8;
const THICKEST = 2.5;
const REACH = 12;
const TICK_SPACING = 110;

const FEWEST_ROWS = 6;
const INK = "#1d2329";
const FAINT = "#59636e";
const FOUND = "#d55e00";

function clamp(value, low, high) {
  return Math.max(low, Math.min(high, value));
}

// A window on the tree, drawn on a canvas: `rows` rows from `top`, and the ages from `oldest` to 0.
class View {
  constructor(tree, canvas) {
    this.tree = tree;
    this.canvas = canvas;
    this.colouring = tree.colourings[0];
    this.found = [];
    this.showClade(0);
  }

  get width() {
    return this.canvas.clientWidth;
  }

  showRows(top, rows) {
    const all = this.tree.tips.length;
    this.rows = clamp(rows, Math.min(FEWEST_ROWS, all), all);
    this.top = clamp(top, 0, all - this.rows);
  }

  showClade(node) {
    const { first, last, age, parent } = this.tree;
    this.showRows(first[node], last[node] - first[node] + 1);
    const stem = node > 0 ? age[parent[node]] : age[0];
    this.oldest = Math.min(stem, 1.1 * age[node]) || age[0] || 1;
  }

  // Time follows the rows: it reaches back to the common ancestor of those in view.
  fitTime() {
    const { tips, last, age, parent } = this.tree;
    let node = tips[Math.floor(this.top)];
    while (node > 0 && last[node] < Math.floor(this.top + this.rows) - 1) node = parent[node];
    this.oldest = age[node] || age[0] || 1;
  }

  // `share` is how far down the view the row lies that stays in place.
  zoom(factor, share = 0.5) {
    const fixed = this.top + share * this.rows;
    this.showRows(this.top, this.rows / factor);
    this.showRows(fixed - share * this.rows, this.rows);
    this.fitTime();
  }

  measure() {
    this.bottom = this.canvas.clientHeight - MARGIN.bottom;
    this.rowHeight = (this.bottom - MARGIN.top) / this.rows;
    this.right = this.width - Math.min(LABEL_WIDTH, this.width / 3);
  }

  xOf(age) {
    return this.right - (age / this.oldest) * (this.right - MARGIN.left);
  }

  x(node) {
    return this.xOf(this.tree.age[node]);
  }

  y(node) {
    return MARGIN.top + (this.tree.row[node] + 0.5 - this.top) * this.rowHeight;
  }

  // The nearest node, or else the one whose branch or name is under the pointer; -1 for none.
  nodeAt(x, y) {
    let [best, least] = [-1, Infinity];
    for (let node = 0; node < this.tree.size && y <= this.bottom; node++) {
      const down = Math.abs(this.y(node) - y);
      if (down > REACH) continue;
      const direct = Math.hypot(this.x(node) - x, down);
      const start = this.x(Math.max(this.tree.parent[node], 0));
      const isAlong = x >= start && (x <= this.x(node) || (this.tree.isTip(node) && x >= this.right));
      const distance = direct <= REACH ? direct : isAlong ? REACH + down : Infinity;
      if (distance < least) [best, least] = [node, distance];
    }
    return best;
  }

  draw() {
    const { canvas } = this;
    const density = window.devicePixelRatio;
    canvas.width = this.width * density;
    canvas.height = canvas.clientHeight * density;
    this.measure();
    const pen = canvas.getContext("2d");
    pen.scale(density, density);
    this.drawAxis(pen);
    pen.beginPath();
    pen.rect(0, 0, this.width, this.bottom);
    pen.clip();
    this.drawBranches(pen);
    if (this.rowHeight >= LEAST_LABELLED_ROW) this.drawNames(pen);
    this.drawFound(pen);
  }

  // In the tree's order. Drawn colour by colour, the last colour would cover the others where branches crowd.
  drawBranches(pen) {
    const { palette, shade } = this.colouring;
    const width = clamp(this.rowHeight / 4, THINNEST, THICKEST);
    for (let node = 1; node < this.tree.size; node++) {
      const parent = this.tree.parent[node];
      const [x, from, to] = [this.x(parent), this.y(parent), this.y(node)];
      if (Math.max(from, to) < 0 || Math.min(from, to) > this.bottom) continue;
      pen.fillStyle = palette[shade[node]];
      pen.fillRect(x - width / 2, Math.min(from, to), width, Math.abs(to - from));
      pen.fillRect(x - width / 2, to - width / 2, this.x(node) - x + width / 2, width);
    }
  }

  drawNames(pen) {
    const found = new Set(this.found);
    pen.font = `italic ${Math.min(this.rowHeight, LARGEST_FONT)}px system-ui, sans-serif`;
    pen.textAlign = "left";
    pen.textBaseline = "middle";
    for (const tip of this.tree.tips.slice(Math.floor(this.top), Math.ceil(this.top + this.rows))) {
      const x = this.x(tip) + 7;
      pen.fillStyle = found.has(tip) ? FOUND : INK;
      pen.fillText(this.tree.name[tip], x, this.y(tip), this.width - x - 2);
    }
  }

  drawFound(pen) {
    pen.fillStyle = FOUND;
    for (const node of this.found) {
      pen.beginPath();
      pen.arc(this.x(node), this.y(node), 4, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  drawAxis(pen) {
    const rough = (this.oldest * TICK_SPACING) / Math.max(this.right - MARGIN.left, TICK_SPACING);
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * ([5, 2].find((multiple) => multiple * power <= rough) ?? 1);
    pen.font = "12px system-ui, sans-serif";
    pen.textAlign = "center";
    for (let age = 0; age <= this.oldest; age += step) {
      pen.fillStyle = "#eceff2";
      pen.fillRect(this.xOf(age), 0, 1, this.bottom);
      pen.fillStyle = FAINT;
      pen.fillText(figure(age), this.xOf(age), this.bottom + 15);
    }
    pen.fillText("age before the latest tip", (MARGIN.left + this.right) / 2, this.bottom + 32);
  }
}
