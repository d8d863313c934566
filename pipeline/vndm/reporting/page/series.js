// Every series at the image nearest to one time, with the fit drawn over it.
async function showSeries(allSeries, startMs) {
  const [slider, tagSwitch, wallSwitch, givenSwitch] = ["series-time", "tag-lines", "wall-lines", "given-lines"].map(byId);
  const figures = [...byId("series").children];
  const clock = allSeries.reduce((a, b) => b.times.length > a.times.length ? b : a).times;
  const nearest = (times, ms) =>
    times.reduce((best, time, i) => Math.abs(time - ms) < Math.abs(times[best] - ms) ? i : best, 0);

  await Promise.all(allSeries.map(async series => {
    series.image = new Image();
    await new Promise(done => { series.image.onload = done; series.image.src = series.sheet; });
    for (const strokes of [series.tagLines, series.wall, series.givenWall]) strokes.points = await unpack(strokes.points);
  }));

  function stroke(context, series, {points, starts}, frame, colour, weight) {
    const count = points.length / 3, {width, height} = context.canvas;
    context.beginPath();
    for (let i = starts[frame]; i < starts[frame + 1]; i++) {
      const y = (points[i] / series.perPixel + 0.5) / series.rows * height;
      const x = (points[count + i] / series.perPixel + 0.5) / series.columns * width;
      if (points[2 * count + i]) context.lineTo(x, y); else context.moveTo(x, y);
    }
    context.lineWidth = weight * Math.max(0.9 * devicePixelRatio, width / 450);
    context.strokeStyle = colour;
    context.stroke();
  }

  function drawSeries(series, figure, ms) {
    const context = freshContext(figure.querySelector("canvas")), {width, height} = context.canvas;
    const {rows, columns, across, times} = series, frame = nearest(times, ms);
    const step = (times.at(-1) - times[0]) / Math.max(times.length - 1, 1);
    context.globalAlpha = ms > times.at(-1) + step ? 0.35 : 1;  // this series has ended
    const left = frame % across * columns, top = Math.floor(frame / across) * rows;
    context.drawImage(series.image, left, top, columns, rows, 0, 0, width, height);
    if (tagSwitch.checked) stroke(context, series, series.tagLines, frame, "#ffd21f", 1);
    if (givenSwitch?.checked) stroke(context, series, series.givenWall, frame, "#ff5c8a", 1);
    if (wallSwitch.checked) stroke(context, series, series.wall, frame, "#25d8ff", 1.5);
    figure.querySelector("output").value = `${Math.round(times[frame])} ms`;
  }

  function draw() {
    const ms = clock[Number(slider.value)];
    allSeries.forEach((series, i) => drawSeries(series, figures[i], ms));
    byId("series-shown").value = `${Math.round(ms)} ms`;
  }

  figures.forEach((figure, i) => {
    const canvas = figure.querySelector("canvas");
    canvas.style.aspectRatio = allSeries[i].aspect;
    canvas.onclick = () => {
      figure.classList.toggle("large");
      draw();
      figure.scrollIntoView({block: "nearest"});
    };
    onPress(canvas, canvas.onclick);
  });
  slider.max = clock.length - 1;
  slider.value = nearest(clock, startMs);
  for (const box of [tagSwitch, wallSwitch, givenSwitch]) if (box) box.onchange = draw;
  makePlayer(byId("series-play"), slider, draw);
}
