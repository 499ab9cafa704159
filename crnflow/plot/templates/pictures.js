// Drawing the state on the graph, and its history.
function sharpContext(canvas) {
  const ratio = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  return [context, canvas.clientWidth, canvas.clientHeight];
}

function shareOf(value, [low, high]) {
  return Math.min(1, Math.max(0, (value - low) / (high - low))) || 0;
}

function colourOf(data, share) {
  return data.colours[Math.round(255 * share)];
}

// Nodes in one line are bars, and all others are dots.
function drawGraph(canvas, simulation, species, scale) {
  const { data } = simulation;
  const [context, width, height] = sharpContext(canvas);
  const shares = Array.from(simulation.row(species), (value) => shareOf(value, scale));
  const [xs, ys] = [0, 1].map((axis) => data.places.map((place) => place[axis]));
  const [left, bottom] = [Math.min(...xs), Math.min(...ys)];
  const [across, up] = [Math.max(...xs) - left, Math.max(...ys) - bottom];
  const paint = (share) => (context.fillStyle = `rgb(${colourOf(data, share)})`);
  if (up === 0) {
    const bar = width / shares.length;
    shares.forEach((share, node) => {
      paint(share);
      context.fillRect(((xs[node] - left) / (across || 1)) * (width - bar), height, bar + 0.5, -2 - share * (height - 2));
    });
    return;
  }
  const zoom = Math.min((width - 28) / (across || 1e-300), (height - 28) / up);
  const at = (node) => [width / 2 + zoom * (xs[node] - left - across / 2), height / 2 - zoom * (ys[node] - bottom - up / 2)];
  const lengths = data.edges.map(([a, b]) => zoom * Math.hypot(xs[a] - xs[b], ys[a] - ys[b])).sort((a, b) => a - b);
  const radius = Math.min(11, Math.max(3, 0.5 * (lengths[lengths.length >> 2] ?? 22)));
  context.strokeStyle = "#ccc";
  context.beginPath();
  for (const [tail, head] of data.edges) {
    context.moveTo(...at(tail));
    context.lineTo(...at(head));
  }
  context.stroke();
  shares.forEach((share, node) => {
    paint(share);
    context.beginPath();
    context.arc(...at(node), radius, 0, 2 * Math.PI);
    context.fill();
  });
}

// A pixel for each frame and node.
function drawSpaceTime(canvas, simulation, species, scale) {
  const { data, history } = simulation;
  const [columns, rows] = ([canvas.width, canvas.height] = [data.frames + 1, data.graph.size]);
  const image = new ImageData(columns, rows);
  history.forEach((state, column) => {
    simulation.row(species, state).forEach((value, node) => {
      const pixel = 4 * ((rows - 1 - node) * columns + column);
      image.data.set(colourOf(data, shareOf(value, scale)), pixel);
      image.data[pixel + 3] = 255;
    });
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// For a single compartment: every species, on the scale of the one that is shown.
function drawCurves(canvas, simulation, species, scale) {
  const { data, history } = simulation;
  const [context, width, height] = sharpContext(canvas);
  context.font = "14px system-ui";
  data.species.forEach((name, n) => {
    context.strokeStyle = context.fillStyle = data.palette[n % data.palette.length];
    context.lineWidth = n === species ? 3 : 1.2;
    const points = history.map((state, frame) => [(width * frame) / data.frames, 4 + (height - 8) * (1 - shareOf(state[n], scale))]);
    context.beginPath();
    points.forEach((point) => context.lineTo(...point));
    context.stroke();
    const [x, y] = points.at(-1);
    context.fillText(name, Math.min(x + 4, width - context.measureText(name).width - 4), Math.max(14, y - 4));
  });
}
