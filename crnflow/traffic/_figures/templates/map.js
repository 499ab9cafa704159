const data = JSON.parse(document.getElementById("data").textContent);
const [canvas, slider, choice, button] = ["map", "time", "column", "play"].map((id) => document.getElementById(id));
const levels = data.columns.map((each) => new DataView(Uint8Array.from(atob(each.levels), (c) => c.charCodeAt(0)).buffer));
const count = data.names.length;
let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
let pointed = -1;
let drawn = [];

const share = (column, link) => levels[column].getUint16(2 * (slider.valueAsNumber * count + link), true) / 65535;
const colours = (column) => (data.columns[column].falls ? [...data.colours].reverse() : data.colours);
const tell = (id, text) => (document.getElementById(id).textContent = text);

function draw() {
  const [width, height, column] = [canvas.clientWidth, canvas.clientHeight, choice.selectedIndex];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  const scale = Math.min((width - 16) / data.extent[0], (height - 16) / data.extent[1]);
  const palette = colours(column);
  const thinnest = Math.min(3, Math.max(0.6, 50 / Math.sqrt(count)));
  drawn = data.segments.map((ends) => ends.map((at, n) => (n % 2 ? height / 2 - scale * at : width / 2 + scale * at)));
  pen.scale(devicePixelRatio, devicePixelRatio);
  drawn.forEach(([x, y, toX, toY], link) => {
    pen.strokeStyle = palette[Math.round(share(column, link) * (palette.length - 1))];
    pen.lineWidth = thinnest * (1 + 2 * share(data.widths, link) + 2 * (link === pointed));
    pen.beginPath();
    pen.moveTo(x, y);
    pen.lineTo(toX, toY);
    pen.stroke();
  });
  document.getElementById("scale").style.background = `linear-gradient(to right, ${palette})`;
  tell("most", `${Math.round(data.columns[column].most)} ${data.columns[column].label}; wider lines carry more traffic`);
  tell("clock", `from ${data.times[slider.valueAsNumber]} s`);
  tell("play", playing ? "Pause" : "Play");
  if (pointed >= 0) {
    const values = data.columns.map((each, n) => `${each.label} ${(each.most * share(n, pointed)).toFixed(0)}`);
    tell("link", `${data.names[pointed]}: ${values.join(", ")}`);
  }
}

function distance([x, y, toX, toY], atX, atY) {
  const [dx, dy] = [toX - x, toY - y];
  const along = Math.max(0, Math.min(1, ((atX - x) * dx + (atY - y) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(x + along * dx - atX, y + along * dy - atY);
}

canvas.onpointermove = canvas.onpointerdown = (event) => {
  const distances = drawn.map((each) => distance(each, event.offsetX, event.offsetY));
  pointed = distances.reduce((best, each, link) => (each < distances[best] ? link : best), 0);
  draw();
};
button.onclick = () => ((playing = !playing), draw());
slider.oninput = () => ((playing = false), draw());
choice.onchange = window.onresize = draw;
setInterval(() => {
  if (playing) {
    slider.value = (slider.valueAsNumber + 1) % data.times.length;
    draw();
  }
}, Math.max(60, Math.min(600, 12000 / data.times.length)));
draw();
