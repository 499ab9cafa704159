// Drawing a road: its occupied and free space, its single vehicles, and its fundamental diagram.
const [ASPHALT, OCCUPIED, STOP] = ["#4a4f57", "#f0a500", "#ff3b30"];
const CARS = ["#f0a500", "#f0a500", "#f0a500", "#ffffff", "#56b4e9"];

// The flow out of each cell.
function outflows(simulation, state) {
  const rates = simulation.ratesAt(state);
  const flows = simulation.data.road.jam.map(() => NaN);
  for (const [slot, tail, , factor] of simulation.data.road.moves) {
    if (tail >= 0) flows[tail] = (flows[tail] || 0) + factor * rates[slot];
  }
  return flows;
}

// With single vehicles if they are given, and else with the mean field. Returns where the cells lie.
function drawRoad(canvas, simulation, vehicles, glides) {
  const { road, edges } = simulation.data;
  const [context, width, height] = sharpContext(canvas);
  const { points, spacing, isLine } = layOut(simulation.data, width, height, width < 500 && height < 100 ? 10 : 34);
  const lane = isLine ? Math.min(20, (height - 16) / Math.max(...road.lanes)) : Math.min(14, Math.max(10, spacing));
  const [next, before] = [new Map(edges), new Map(edges.map(([tail, head]) => [head, tail]))];
  const angles = points.map((_, node) => {
    const [from, to] = next.has(node) ? [node, next.get(node)] : [before.get(node) ?? node, node];
    return Math.atan2(points[to][1] - points[from][1], points[to][0] - points[from][0]);
  });
  const box = ([x, y], angle, colour, ...rectangle) => {
    context.save();
    context.translate(x, y);
    context.rotate(angle);
    context.fillStyle = colour;
    context.fillRect(...rectangle);
    context.restore();
  };
  const halves = road.lanes.map((lanes) => (lanes * lane) / 2);
  const long = spacing * (isLine ? 1 : 1.25) + 0.6;
  points.forEach((point, node) => box(point, angles[node], ASPHALT, -long / 2, -halves[node], long, 2 * halves[node]));
  points.forEach((point, node) => {
    const [angle, half] = [angles[node], halves[node]];
    const taken = 2 * half * shareOf(simulation.state[node], [0, road.jam[node]]);
    if (!vehicles) box(point, angle, OCCUPIED, -spacing / 2, half - taken, spacing + 0.6, taken);
    for (let line = 1; line < road.lanes[node]; line++) box(point, angle, "#fff9", -spacing / 4, line * lane - half - 0.5, spacing / 2, 1);
  });
  vehicles?.cells.forEach((places, node) => {
    const [angle, lanes] = [angles[node], road.lanes[node]];
    const length = spacing / Math.ceil(places.length / lanes);
    places.forEach((car, place) => {
      if (!car) return;
      const [along, aside] = [(Math.floor(place / lanes) + 0.5) * length - spacing / 2, ((place % lanes) + 0.5) * lane - halves[node]];
      const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
      const target = [points[node][0] + along * cos - aside * sin, points[node][1] + along * sin + aside * cos];
      car.at = glides && car.at ? car.at.map((each, axis) => (each + target[axis]) / 2) : target;
      box(car.at, angle, CARS[Math.floor(car.tint * CARS.length)], -0.4 * length, -0.28 * lane, 0.8 * length, 0.56 * lane);
    });
  });
  // A red line, wherever even a half-full road would stand still.
  outflows(simulation, road.jam.map((jam) => jam / 2)).forEach((flow, node) => {
    if (flow === 0) box(points[node], angles[node], STOP, spacing / 2 - 2, -halves[node] - 5, 4, 2 * halves[node] + 10);
  });
  for (const { node, until } of simulation.marks) {
    if (until < Infinity) continue;
    box(points[node], angles[node], "#fff", -spacing / 2, -halves[node], spacing, lane);
    for (const stripe of [0, 0.4, 0.8]) box(points[node], angles[node], STOP, -spacing / 2, stripe * lane - halves[node], spacing, lane / 5);
  }
  return points;
}

// A curve for each width of road, from uniform states; and a dot for each cell.
function drawFundamentalDiagram(canvas, simulation) {
  const { road, units, species, palette } = simulation.data;
  const isMetric = units[species[0]] === "veh/m" && units.time === "s";
  const [perLength, perTime] = isMetric ? [1000, 3600] : [1, 1];
  const uniform = Array.from({ length: 25 }, (_, n) => outflows(simulation, road.jam.map((jam) => (jam * n) / 24)));
  const curves = [...new Set(road.jam)].slice(0, 4).map((jam) =>
    uniform.map((flows, n) => {
      const alike = flows.filter((flow, node) => road.jam[node] === jam && !isNaN(flow)).sort((a, b) => a - b);
      return [(perLength * jam * n) / 24, perTime * (alike[alike.length >> 1] ?? 0)];
    }),
  );
  const top = Math.max(...curves.flat().map(([, flow]) => flow)) || 1;
  const labels = isMetric ? ["density (veh/km)", "flow (veh/h)"] : ["density", "flow"];
  const [context, at] = drawAxes(canvas, labels[0], [0, perLength * Math.max(...road.jam)], labels[1], [0, 1.15 * top]);
  for (const curve of curves) drawLine(context, curve.map((point) => at(...point)), "#777", 1.5);
  outflows(simulation, simulation.state).forEach((flow, node) => {
    drawDot(context, at(perLength * simulation.state[node], Math.min(1.15 * top, Math.max(0, perTime * flow))), 3.5, palette[0] + "99");
  });
}
