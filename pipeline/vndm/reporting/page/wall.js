// The beating wall: shaded quads, far ones first.
async function showWall(scene) {
  const [points, strains] = await Promise.all([scene.points, scene.strain].map(unpack));
  const [canvas, slider, choice, outer] = ["wall", "frame", "strain", "outer"].map(byId);
  const {rings, around} = scene;
  let turn = 0.4, tilt = 0.45;

  // To the right, down and towards the viewer, in the canvas's pixels.
  function project(x, y, z) {
    const size = 0.4 * Math.min(canvas.width, canvas.height) / scene.reach;
    const ahead = x * Math.cos(turn) + y * Math.sin(turn);
    return [
      canvas.width / 2 + size * (y * Math.cos(turn) - x * Math.sin(turn)),
      canvas.height / 2 - size * (z * Math.cos(tilt) - ahead * Math.sin(tilt)),
      size * (ahead * Math.cos(tilt) + z * Math.sin(tilt)),
    ];
  }

  function colour(stored) {
    if (stored === scene.unknown) return scene.grey;
    const share = stored / scene.perStrain / scene.ends[choice.selectedIndex];
    const at = Math.min(Math.max(share, 0), 0.9999) * (scene.ramp.length - 1), low = Math.floor(at);
    return scene.ramp[low].map((value, i) => value + (at - low) * (scene.ramp[low + 1][i] - value));
  }

  function light([a, b, c, d]) {
    const p = c.map((value, i) => value - a[i]), q = d.map((value, i) => value - b[i]);
    const normal = [0, 1, 2].map(i => p[(i + 1) % 3] * q[(i + 2) % 3] - p[(i + 2) % 3] * q[(i + 1) % 3]);
    return 0.62 + 0.38 * Math.abs(normal[2]) / (Math.hypot(...normal) || 1);
  }

  function layerQuads(surface) {
    const quads = [], perAxis = points.length / 3;
    const corner = (u, v) => {
      const i = (surface * rings + u) * around + v % around;
      return project(points[i], points[perAxis + i], points[2 * perAxis + i]);
    };
    const first = choice.selectedIndex * strains.length / 3 + surface * (rings - 1) * around;
    for (let u = 0; u < rings - 1; u++) for (let v = 0; v < around; v++) {
      const corners = [corner(u, v), corner(u, v + 1), corner(u + 1, v + 1), corner(u + 1, v)];
      const lit = light(corners), rgb = colour(strains[first + u * around + v]);
      const depth = corners.reduce((sum, point) => sum + point[2], 0);
      quads.push({corners, depth, fill: `rgb(${rgb.map(value => Math.round(value * lit))})`});
    }
    return quads;
  }

  function nameSides(context) {
    context.font = `${13 * devicePixelRatio}px system-ui, sans-serif`;
    context.textAlign = "center";
    context.lineWidth = 3 * devicePixelRatio;
    context.fillStyle = "#1c2430";
    context.strokeStyle = "white";
    const sides = {anterior: [1, 0], lateral: [0, 1], inferior: [-1, 0], septal: [0, -1]};
    for (const [name, side] of Object.entries(sides)) {
      const [x, y] = project(...[...side, 0.75].map(value => value * scene.reach));
      context.strokeText(name, x, y);
      context.fillText(name, x, y);
    }
  }

  function draw() {
    const t = Number(slider.value), context = freshContext(canvas);
    const quads = (outer.checked ? [0, 1] : [0]).flatMap(layer => layerQuads(2 * t + layer));
    context.lineJoin = "round";
    for (const {corners, fill} of quads.sort((a, b) => a.depth - b.depth)) {
      context.beginPath();
      for (const [x, y] of corners) context.lineTo(x, y);
      context.closePath();
      context.fillStyle = context.strokeStyle = fill;
      context.fill();
      context.stroke();
    }
    nameSides(context);
    byId("shown").value = `frame ${scene.frames[t]}`;
    byId("shown-time").value = scene.times ? `${Math.round(scene.times[t])} ms` : "";
    byId("colours-end").textContent = scene.ends[choice.selectedIndex];
  }

  function rotate(right, down) {
    turn -= right;
    tilt = Math.min(Math.max(tilt + down, -Math.PI / 2), Math.PI / 2);
    draw();
  }

  canvas.addEventListener("keydown", event => {
    const step = {ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1]}[event.key];
    if (!step) return;
    event.preventDefault();
    rotate(0.15 * step[0], 0.15 * step[1]);
  });
  let held = null;
  canvas.onpointerdown = event => { held = event; canvas.setPointerCapture(event.pointerId); };
  canvas.onpointerup = canvas.onpointercancel = () => { held = null; };
  canvas.onpointermove = event => {
    if (!held) return;
    rotate((event.clientX - held.clientX) / 100, (event.clientY - held.clientY) / 100);
    held = event;
  };
  choice.onchange = outer.onchange = draw;
  makePlayer(byId("play"), slider, draw);
}
