// The model's numbers, moved on by the generated step.
class Simulation {
  constructor(data) {
    this.data = data;
    this.values = Float64Array.from(data.values);
    this.table = Float64Array.from(data.table);
    this.spare = new Float64Array(data.state.length);
    this.settings = data.sliders.map((slider) => slider.value);
    this.rates = new Float64Array(data.rate_count);
    this.marks = []; // the clicks that hold: each has its click, its node and its end
    this.dt = data.interval / data.steps;
    this.reset();
  }

  get time() {
    return this.frame * this.data.interval;
  }

  reset() {
    this.keepMarks((mark) => mark.until === Infinity);
    this.buffer = Float64Array.from(this.data.state);
    followParameters(this.buffer, this.values);
    this.frame = 0;
    this.readInputs(0);
    this.history = [this.readState()];
  }

  set(number, value) {
    this.settings[number] = value;
    for (const name of ["values", "table"]) {
      const [slots, units] = this.data.sliders[number][name];
      slots.forEach((slot, n) => (this[name][slot] = value * units[n]));
    }
    if (this.frame === 0) this.reset();
  }

  // A click that lasts is taken back by another.
  click(number, node) {
    const click = this.data.clicks[number];
    const isOther = (mark) => mark.click !== click || mark.node !== node;
    const until = this.time + (click.lasts ?? Infinity);
    if (until < Infinity || this.marks.every(isOther)) this.marks.push({ click, node, until });
    else this.marks = this.marks.filter(isOther);
    this.keepMarks(() => true);
  }

  keepMarks(isKept) {
    this.marks = this.marks.filter(isKept);
    for (const { slots } of this.data.clicks) for (const slot of slots) this.values[slot] = this.data.values[slot];
    for (const { click, node } of this.marks) {
      click.slots.forEach((slot, n) => click.nodes[n] === node && (this.values[slot] = click.value));
    }
  }

  // Every reaction's rate and every expression's value in a state, by their slots.
  ratesAt(state) {
    const buffer = (this.probe ??= Float64Array.from(this.data.state));
    this.data.slots.forEach((slot, n) => (buffer[slot] = state[n]));
    takeStep(this.data.tables.takeStep, this.time, this.dt, this.values, buffer, this.spare, this.rates);
    return this.rates;
  }

  // Bring every time series and clamp up to t.
  readInputs(t) {
    const { feeds, knots, held } = this.data;
    const reached = t + 1e-9 * this.dt + 1e-15 * Math.abs(t);
    for (const [first, last, , origin, stride, stepwise, target, width] of feeds) {
      let knot = first;
      while (knot < last && knots[knot + 1] <= reached) knot++;
      const flat = stepwise || knot === last || t <= knots[knot];
      const weight = flat ? 0 : (t - knots[knot]) / (knots[knot + 1] - knots[knot]);
      for (let n = 0, at = origin + (knot - first) * stride; n < width; n++, at++) {
        this.values[target + n] = this.table[at] + (flat ? 0 : weight * (this.table[at + stride] - this.table[at]));
      }
    }
    for (const [slot, source] of held) this.buffer[slot] = this.values[source];
  }

  // Species by species, without the margins that the step needs.
  readState() {
    return (this.state = Float64Array.from(this.data.slots, (slot) => this.buffer[slot]));
  }

  // One frame on. Returns what is wrong with the new state, if anything.
  advance() {
    for (let step = 0; step < this.data.steps; step++) {
      const t = this.time + step * this.dt;
      this.readInputs(t);
      this.tape?.push(this.buffer.slice());
      takeStep(this.data.tables.takeStep, t, this.dt, this.values, this.buffer, this.spare, this.rates);
      [this.buffer, this.spare] = [this.spare, this.buffer];
    }
    this.frame++;
    this.keepMarks((mark) => mark.until > this.time + 1e-9 * this.dt);
    this.readInputs(this.time);
    this.history.push(this.readState());
    if (this.history.length > this.data.frames + 1) this.history.shift();
    return this.fault();
  }

  row(species, state = this.state) {
    const size = this.data.graph.size;
    return state.subarray(species * size, (species + 1) * size);
  }

  // As `row`, with NaN at the nodes where the species does not exist.
  present(species, state = this.state) {
    const row = this.row(species, state).slice();
    for (const node of this.data.absent[species]) row[node] = NaN;
    return row;
  }

  fault() {
    const { species, floors, spaces, sliders } = this.data;
    const wild = species.find((_, n) => !this.row(n).every((x) => x >= floors[n] && x < Infinity));
    if (wild !== undefined) return `${wild} turned negative or grew without bound`;
    const full = spaces.find(({ capacity, slider, sizes }) => {
      const factor = slider === null ? 1 : this.settings[slider] / sliders[slider].value;
      const taken = (node) => sizes.reduce((sum, [n, size]) => sum + size * this.row(n)[node], 0);
      return capacity.some((room, node) => taken(node) > room * factor * (1 + 1e-9));
    });
    return full && `the free space ${full.name} turned negative`;
  }
}
