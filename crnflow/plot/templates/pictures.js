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

// Where each node lies on a canvas of this size, and the usual distance between neighbours.
function layOut(data, width, height, margin) {
  const [xs, ys] = [0, 1].map((axis) => data.places.map((place) => place[axis]));
  const [left, bottom] = [Math.min(...xs), Math.min(...ys)];
  const [across, up] = [Math.max(...xs) - left, Math.max(...ys) - bottom];
  const zoom = Math.min((width - margin) / (across || 1e-300), up ? (height - margin) / up : Infinity);
  const points = xs.map((x, n) => [width / 2 + zoom * (x - left - across / 2), height / 2 - zoom * (ys[n] - bottom - up / 2)]);
  const lengths = data.edges.map(([a, b]) => zoom * Math.hypot(xs[a] - xs[b], ys[a] - ys[b])).sort((a, b) => a - b);
  return { points, spacing: lengths[lengths.length >> 2] ?? 22, isLine: up === 0 };
}

// Axes with a few round ticks. Returns the canvas's context, and the point on it for x and y.
function drawAxes(canvas, xLabel, [xLow, xHigh], yLabel, [yLow, yHigh]) {
  const [context, width, height] = sharpContext(canvas);
  const at = (x, y) => [48 + ((width - 62) * (x - xLow)) / (xHigh - xLow), height - 38 - ((height - 62) * (y - yLow)) / (yHigh - yLow)];
  const ticks = (low, high) => {
    const power = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = power * [1, 2, 5, 10].find((each) => (high - low) / (power * each) <= 6);
    return Array.from({ length: 7 }, (_, n) => Number((step * (Math.ceil(low / step) + n)).toPrecision(6))).filter((tick) => tick <= high);
  };
  Object.assign(context, { font: "12px system-ui", fillStyle: "#444", textAlign: "right" });
  for (const y of ticks(yLow, yHigh)) {
    drawLine(context, [at(xLow, y), at(xHigh, y)], "#e4e4e4", 1);
    context.fillText(y, 43, at(xLow, y)[1] + 4);
  }
  context.textAlign = "center";
  for (const x of ticks(xLow, xHigh)) context.fillText(x, at(x, yLow)[0], height - 23);
  context.fillText(xLabel, width / 2 + 17, height - 6);
  context.textAlign = "left";
  context.fillText(yLabel, 6, 13);
  return [context, at];
}

function drawLine(context, points, colour, lineWidth = 2) {
  Object.assign(context, { strokeStyle: colour, lineWidth });
  context.beginPath();
  points.forEach((point) => context.lineTo(...point));
  context.stroke();
}

function drawDot(context, point, radius, colour) {
  context.fillStyle = colour;
  context.beginPath();
  context.arc(...point, radius, 0, 2 * Math.PI);
  context.fill();
}

// Nodes in one line are bars, and all others are dots. Returns where the nodes lie.
function drawGraph(canvas, simulation, species, scale) {
  const { data } = simulation;
  const [context, width, height] = sharpContext(canvas);
  const values = simulation.present(species);
  const shares = Array.from(values, (value) => shareOf(value, scale));
  const colour = (node) => (Number.isNaN(values[node]) ? "#ddd" : `rgb(${colourOf(data, shares[node])})`);
  const bar = width / shares.length;
  const { points, spacing, isLine } = layOut(data, width, height, data.places.some((place) => place[1] !== data.places[0][1]) ? 28 : bar);
  if (isLine) {
    points.forEach(([x], node) => {
      context.fillStyle = colour(node);
      context.fillRect((shares.length > 1 ? x : width / 2) - bar / 2, height, bar + 0.5, -2 - shares[node] * (height - 2));
    });
    return points;
  }
  for (const ends of data.edges) drawLine(context, ends.map((node) => points[node]), "#ccc", 1);
  points.forEach((point, node) => drawDot(context, point, Math.min(11, Math.max(3, spacing / 2)), colour(node)));
  return points;
}

// A pixel for each frame and node.
function drawSpaceTime(canvas, simulation, species, scale) {
  const { data, history } = simulation;
  const [columns, rows] = ([canvas.width, canvas.height] = [data.frames + 1, data.graph.size]);
  const image = new ImageData(columns, rows);
  history.forEach((state, column) => {
    simulation.present(species, state).forEach((value, node) => {
      const pixel = 4 * ((rows - 1 - node) * columns + column);
      image.data.set(colourOf(data, shareOf(value, scale)), pixel);
      image.data[pixel + 3] = Number.isNaN(value) ? 0 : 255;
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
    context.fillStyle = data.palette[n % data.palette.length];
    const points = history.map((state, frame) => [(width * frame) / data.frames, 4 + (height - 8) * (1 - shareOf(state[n], scale))]);
    drawLine(context, points, context.fillStyle, n === species ? 3 : 1.2);
    const [x, y] = points.at(-1);
    context.fillText(name, Math.min(x + 4, width - context.measureText(name).width - 4), Math.max(14, y - 4));
  });
}
