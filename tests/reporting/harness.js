// Watches a report, runs `visit()` once it has loaded, and leaves the outcome in the page as JSON.
const errors = [];
const requests = [];
// While capturing, this also hears of an image or script that failed to load.
addEventListener("error", (event) => errors.push(event.message ?? event.target.outerHTML.slice(0, 80)), true);
addEventListener("securitypolicyviolation", (event) => requests.push(event.blockedURI));

const reader = {
  get: (id) => document.getElementById(id),
  lines: () => (reader.get("estimate").hidden ? null : [...reader.get("estimate").children].map((line) => line.textContent)),
  rows: () => reader.get("view").textContent,
  pixels: () => reader.get("tree").toDataURL(),
  type(text) {
    reader.get("search").value = text;
    reader.get("search").dispatchEvent(new Event("input"));
  },
  enter: () => reader.get("search").dispatchEvent(new KeyboardEvent("keydown", { key: "Enter" })),
  at(type, x, y, more = {}) {
    const { left, top } = reader.get("tree").getBoundingClientRect();
    const Kind = type === "wheel" ? WheelEvent : PointerEvent;
    reader.get("tree").dispatchEvent(new Kind(type, { clientX: left + x, clientY: top + y, ...more }));
  },
  atNode: (type, node) => reader.at(type, view.x(node), view.y(node)),
};

addEventListener("load", () => {
  let seen = {};
  try {
    seen = visit();
  } catch (error) {
    errors.push(error.stack);
  }
  requests.push(...performance.getEntriesByType("resource").map((entry) => entry.name));
  const outcome = Object.assign(document.createElement("pre"), { id: "seen" });
  outcome.textContent = JSON.stringify({ ...seen, errors, requests });
  document.body.append(outcome);
});
