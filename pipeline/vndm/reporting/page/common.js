const byId = id => document.getElementById(id);

// Undoes `_packed` in players.py.
async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const values = new Int16Array(await new Response(stream).arrayBuffer());
  for (let i = 1; i < values.length; i++) values[i] += values[i - 1];
  return values;
}

// Enter and Space act as on a button; every other key keeps its meaning.
function onPress(element, act) {
  element.addEventListener("keydown", event => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act();
  });
}

// A cleared context, with as many pixels as the screen gives the canvas.
function freshContext(canvas) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  return canvas.getContext("2d");
}

function makePlayer(button, slider, draw) {
  let timer = null;
  button.onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(() => {
      slider.value = (Number(slider.value) + 1) % (Number(slider.max) + 1);
      draw();
    }, 110);
    button.textContent = timer ? "Pause" : "Play";
  };
  slider.oninput = draw;
  addEventListener("resize", draw);
  draw();
}
