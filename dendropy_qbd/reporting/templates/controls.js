// Users' text reaches the page only as `textContent`, or on the canvas.
const ZOOM_STEP = 2;
const ZOOM_PER_WHEEL_PIXEL = 0.006;
const ROWS_ROUND_A_MATCH = 30;
const LEAST_DRAG = 4;
const TOOLTIP_GAP = 14;

const byId = (id) => document.getElementById(id);
const tree = new Tree(JSON.parse(byId("tree-data").textContent));
const canvas = byId("tree");
const view = new View(tree, canvas);
let currentMatch = 0;
let pointed = -1;
let drag = null;

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function swatch(className, background) {
  const made = Object.assign(element("span", ""), { className });
  made.style.background = background;
  return made;
}

function showLegend() {
  const { palette, labels, is_scale: isScale } = view.colouring;
  const names = labels.map((label) => element("span", label));
  const parts = isScale
    ? [names[0], swatch("swatch scale", `linear-gradient(to right, ${palette})`), names[1]]
    : names.flatMap((name, index) => [swatch("swatch", palette[index]), name]);
  byId("legend").replaceChildren(...parts);
}

// Draws the view, with the estimate of a node or, by default, of none.
function refresh(node = -1) {
  view.draw();
  const [first, last, all] = [view.top + 1, view.top + view.rows, tree.tips.length].map(Math.round);
  byId("view").textContent = `In view: tips ${first} to ${last} of ${all}.`;
  showEstimate(node);
}

// This lies over the canvas, so that pointing needs no redrawing.
function showEstimate(node) {
  pointed = node;
  const [box, marker] = [byId("estimate"), byId("marker")];
  box.hidden = marker.hidden = node < 0;
  if (box.hidden) return;
  marker.style.left = `${view.x(node)}px`;
  marker.style.top = `${view.y(node)}px`;
  box.replaceChildren(...tree.describe(node).map((line) => element("div", line)));
  const below = view.y(node) + TOOLTIP_GAP;
  const fitsBelow = below + box.offsetHeight <= canvas.clientHeight;
  box.style.left = `${clamp(view.x(node) - box.offsetWidth - TOOLTIP_GAP, 0, view.width - box.offsetWidth)}px`;
  box.style.top = `${fitsBelow ? below : view.y(node) - TOOLTIP_GAP - box.offsetHeight}px`;
}

function showMatch(index) {
  const count = view.found.length;
  if (!count) {
    byId("matches").textContent = byId("search").value.trim() ? "No such name" : "";
    return refresh();
  }
  currentMatch = (index + count) % count;
  const node = view.found[currentMatch];
  byId("matches").textContent = count > 1 ? `${currentMatch + 1} of ${count}; Enter for the next` : "1 match";
  view.showRows(tree.row[node] - ROWS_ROUND_A_MATCH / 2, ROWS_ROUND_A_MATCH);
  view.fitTime();
  view.oldest = Math.max(view.oldest, tree.age[node]);
  refresh(node);
}

function pointAt(event) {
  const node = view.nodeAt(event.offsetX, event.offsetY);
  if (node !== pointed) showEstimate(node);
}

function zoom(factor, share) {
  view.zoom(factor, share);
  refresh();
}

byId("search").addEventListener("input", (event) => {
  view.found = tree.find(event.target.value);
  showMatch(0);
});
byId("search").addEventListener("keydown", (event) => {
  if (event.key === "Enter") showMatch(currentMatch + (event.shiftKey ? -1 : 1));
});
byId("zoom-in").addEventListener("click", () => zoom(ZOOM_STEP));
byId("zoom-out").addEventListener("click", () => zoom(1 / ZOOM_STEP));
byId("whole").addEventListener("click", () => {
  view.showClade(0);
  refresh();
});
byId("colouring").addEventListener("change", (event) => {
  view.colouring = tree.colourings[event.target.selectedIndex];
  showLegend();
  refresh();
});

// A plain wheel is left to scroll the page. Browsers report a pinch on a touchpad as a wheel with Ctrl.
canvas.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoom(Math.exp(-event.deltaY * ZOOM_PER_WHEEL_PIXEL), clamp(event.offsetY / view.bottom, 0, 1));
});
canvas.addEventListener("pointerdown", (event) => {
  if (event.button === 0) drag = { y: event.clientY, top: view.top, hasMoved: false };
});
canvas.addEventListener("pointermove", (event) => {
  if (!drag) return pointAt(event);
  drag.hasMoved ||= Math.abs(event.clientY - drag.y) >= LEAST_DRAG;
  if (!drag.hasMoved) return;
  view.showRows(drag.top - (event.clientY - drag.y) / view.rowHeight, view.rows);
  refresh();
});
canvas.addEventListener("pointerup", (event) => {
  if (!drag) return;
  const node = drag.hasMoved ? -1 : view.nodeAt(event.offsetX, event.offsetY);
  if (drag.hasMoved) view.fitTime();
  if (node >= 0 && !tree.isTip(node)) view.showClade(node);
  drag = null;
  refresh(node);
});
canvas.addEventListener("pointerleave", (event) => {
  drag = null;
  if (event.pointerType !== "touch") showEstimate(-1);
});
window.addEventListener("resize", () => refresh(pointed));

byId("colouring").replaceChildren(...tree.colourings.map(({ title }) => element("option", title)));
showLegend();
refresh();
