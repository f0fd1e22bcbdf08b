// A reader's visit to the report of test_browser.py.
function visit() {
  const seen = { whole: reader.rows(), images: [...document.images].map((image) => image.naturalWidth) };
  const start = reader.pixels();

  seen.pointed = tree.parent.map((_, node) => {
    reader.atNode("pointermove", node);
    return reader.lines();
  });
  reader.at("pointerleave", 0, 0);
  seen.afterLeaving = reader.lines();

  reader.get("zoom-in").click();
  seen.zoomed = [reader.rows(), reader.pixels() !== start];
  reader.at("pointerdown", 300, 100);
  reader.at("pointermove", 300, 600);
  reader.at("pointerup", 300, 600);
  seen.dragged = reader.rows();
  reader.get("whole").click();
  seen.restored = reader.pixels() === start;
  reader.at("wheel", 300, 0, { deltaY: -200 });
  seen.plainWheel = reader.rows();
  reader.at("wheel", 300, 0, { deltaY: -200, ctrlKey: true });
  seen.wheel = reader.rows();
  reader.get("whole").click();
  reader.atNode("pointerdown", 1);
  reader.atNode("pointerup", 1);
  seen.clicked = reader.rows();

  const search = (text) => {
    reader.type(text);
    return [reader.get("matches").textContent, reader.lines()?.[0] ?? null];
  };
  seen.searches = Object.fromEntries(["p. LEO", "/script>", "no such beast", "u._a"].map((text) => [text, search(text)]));
  reader.enter();
  seen.next = reader.lines()[0];

  const before = reader.pixels();
  reader.get("colouring").selectedIndex = 1;
  reader.get("colouring").dispatchEvent(new Event("change"));
  seen.recoloured = [reader.get("legend").textContent, reader.pixels() !== before];
  seen.title = document.title;
  seen.scripts = document.scripts.length;
  return seen;
}
