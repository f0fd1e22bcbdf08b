// The tree and what is known of its nodes. Nodes are in preorder, so a parent comes before its children.
class Tree {
  constructor(data) {
    Object.assign(this, data);
    this.size = data.parent.length;
    this.tips = [];
    // Each tip has a row. A clade covers the rows from `first` to `last`.
    this.first = new Int32Array(this.size);
    this.last = new Int32Array(this.size);
    this.row = new Float64Array(this.size);
    for (let node = 0; node < this.size; node++) {
      this.first[node] = this.last[node] = this.tips.length;
      if (this.isTip(node)) this.tips.push(node);
    }
    const lastChild = new Int32Array(this.size);
    for (let node = this.size - 1; node >= 0; node--) {
      const between = (this.row[node + 1] + this.row[lastChild[node]]) / 2;
      this.row[node] = this.isTip(node) ? this.first[node] : between;
      const parent = this.parent[node];
      if (node > 0 && !lastChild[parent]) {
        lastChild[parent] = node;
        this.last[parent] = this.last[node];
      }
    }
    this.searchable = this.name.map(Tree.folded);
  }

  static folded(text) {
    return text.toLowerCase().replaceAll("_", " ").trim();
  }

  isTip(node) {
    return this.parent[node + 1] !== node;
  }

  find(text) {
    const wanted = Tree.folded(text);
    if (!wanted) return [];
    const found = [...this.searchable.keys()].filter((node) => this.searchable[node].includes(wanted));
    const isWhole = (node) => this.searchable[node] === wanted;
    return found.sort((a, b) => isWhole(b) - isWhole(a));
  }

  // Lines of plain text.
  describe(node) {
    const lines = this.name[node] ? [this.name[node]] : [];
    const [first, last] = [this.first[node], this.last[node]];
    const tipName = (row) => this.name[this.tips[row]] || "an unnamed tip";
    if (first < last) {
      lines.push(`Ancestor of ${tipName(first)} and ${tipName(last)} (${figure(last - first + 1, 9)} tips)`);
    }
    const [lower, upper] = [this.lower[node], this.upper[node]];
    const remarks = lower === upper ? [] : [`95% interval ${figure(lower)} to ${figure(upper)}`];
    const observed = this.observed[node];
    const isExact = observed?.length === 1 && lower === upper;
    if (observed) remarks.unshift(isExact ? "observed" : "estimated");
    else if (this.isTip(node)) remarks.push("not measured");
    lines.push(`${this.trait}: ${figure(this.median[node])}` + (remarks.length ? ` (${remarks.join("; ")})` : ""));
    if (observed && !isExact) lines.push(`Observed: ${observed.map((end) => figure(end)).join(" to ")}`);
    lines.push(`Age: ${figure(this.age[node])}`);
    if (this.phase) {
      lines.push(`Likeliest regime: ${this.phase.labels[this.phase.index[node]]} (${percent(this.phase.probability[node])})`);
    }
    if (this.regime) lines.push(`Regime: ${this.regime.labels[this.regime.index[node]]}`);
    if (this.shift?.prior[node]) lines.push(...this.describeShift(node));
    return lines;
  }

  describeShift(node) {
    const { event, factor, probability, prior, direction, standing_out: standingOut } = this.shift;
    const verdict = standingOut.includes(node) ? "stands out" : "does not stand out";
    return [
      `${event} on its branch: Bayes factor ${factor[node]} (${verdict})`,
      `${percent(probability[node])} given the data, ${percent(prior[node])} by chance`,
      `Likeliest change: ${direction.labels[direction.index[node]] || "none"}`,
    ];
  }
}

function figure(value, digits = 4) {
  if (value === null) return "unbounded";
  const size = Math.abs(value);
  const notation = size > 0 && (size < 1e-4 || size >= 1e9) ? "scientific" : "standard";
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation });
}

function percent(probability) {
  if (probability >= 0.995) return "over 99%";
  return probability <= 0.005 ? "under 1%" : `${Math.round(100 * probability)}%`;
}
