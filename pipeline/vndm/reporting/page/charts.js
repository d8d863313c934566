// One segment is picked out in every bullseye and curve at once.
function linkSegments(columns) {
  const REACH = 8;  // of the pointer from a curve, in the chart's units
  let kept = null;

  function show(segment) {
    for (const column of columns) {
      const [wedge, line] = ["g", "polyline"].map(tag => column.querySelector(`${tag}[data-segment="${segment}"]`));
      column.querySelector("path.picked").setAttribute("d", wedge?.firstElementChild.getAttribute("d") ?? "");
      column.querySelector("polyline.picked")?.setAttribute("points", line?.getAttribute("points") ?? "");
      for (const text of column.querySelectorAll(".readout")) text.textContent = wedge?.getAttribute("aria-label") ?? "";
    }
  }

  function keep(segment) {
    kept = kept === segment ? null : segment;
    show(kept);
  }

  function nearestCurve(svg, event) {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    let [best, least] = [null, REACH];
    for (const line of svg.querySelectorAll("[data-segment]")) {
      const points = [...line.points], next = points.findIndex(point => point.x >= at.x);
      if (next < 1) continue;
      const [a, b] = points.slice(next - 1), slope = (b.y - a.y) / (b.x - a.x);
      const distance = Math.abs(a.y + slope * (at.x - a.x) - at.y) / Math.hypot(1, slope);
      if (distance < least) [best, least] = [line.dataset.segment, distance];
    }
    return best;
  }

  for (const svg of columns.flatMap(column => [...column.querySelectorAll("svg")])) {
    const wedges = [...svg.querySelectorAll("g[data-segment]")];
    const under = event => wedges.length ? event.target.closest("g")?.dataset.segment : nearestCurve(svg, event);
    svg.addEventListener("pointermove", event => show(under(event) ?? kept));
    svg.addEventListener("pointerleave", () => show(kept));
    svg.addEventListener("click", event => keep(under(event) ?? null));
    // A bullseye is one stop for Tab, and the arrow keys go through its segments.
    wedges.forEach((wedge, at) => {
      onPress(wedge, () => keep(wedge.dataset.segment));
      wedge.addEventListener("focus", () => show(wedge.dataset.segment));
      wedge.addEventListener("blur", () => show(kept));
      wedge.addEventListener("keydown", event => {
        const step = {ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1}[event.key];
        if (!step) return;
        event.preventDefault();
        const next = wedges.at((at + step) % wedges.length);
        [wedge.tabIndex, next.tabIndex] = [-1, 0];
        next.focus();
      });
    });
  }
}

async function saveFigure(figure, file) {
  const PIXELS_PER_UNIT = 6;  // 600 dpi at a journal's column width
  const svg = figure.querySelector("svg").cloneNode(true), {width, height} = svg.viewBox.baseVal;
  svg.setAttribute("width", width);
  svg.setAttribute("height", height);
  let blob = new Blob([new XMLSerializer().serializeToString(svg)], {type: "image/svg+xml"});
  if (file.endsWith(".png")) {
    const image = Object.assign(new Image(), {src: URL.createObjectURL(blob)});
    await image.decode();
    const canvas = Object.assign(document.createElement("canvas"), {width: PIXELS_PER_UNIT * width, height: PIXELS_PER_UNIT * height});
    const context = Object.assign(canvas.getContext("2d"), {fillStyle: "white"});
    context.fillRect(0, 0, canvas.width, canvas.height);
    context.drawImage(image, 0, 0, canvas.width, canvas.height);
    blob = await new Promise(done => canvas.toBlob(done));
  }
  Object.assign(document.createElement("a"), {href: URL.createObjectURL(blob), download: file}).click();
}

linkSegments([...byId("strains").children]);
for (const button of document.querySelectorAll(".save button")) {
  button.onclick = () => saveFigure(button.closest("figure"), button.dataset.file);
}
