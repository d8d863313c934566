// A table that is wider than the window says so, and can be scrolled from the keyboard.
for (const box of document.querySelectorAll(".scroll")) {
  box.before(Object.assign(document.createElement("p"), {className: "more", textContent: "Scroll sideways for more columns →"}));
  const watcher = new ResizeObserver(() => {
    box.tabIndex = box.classList.toggle("wide", box.scrollWidth > box.clientWidth + 1) ? 0 : -1;
  });
  for (const part of [box, box.firstElementChild]) watcher.observe(part);
}

// On paper, nothing can be unfolded.
addEventListener("beforeprint", () => {
  const folded = document.querySelectorAll("details:not([open])");
  for (const one of folded) one.open = true;
  addEventListener("afterprint", () => folded.forEach(one => { one.open = false; }), {once: true});
});
