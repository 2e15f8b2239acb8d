// The grand spectrum and the limit, on one frequency axis that can be zoomed.
"use strict";
(() => {
  const data = JSON.parse(document.getElementById("zoom-data").textContent);
  const floats = (text) =>
    new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const plots = ["excess", "limit"].map((name) => {
    const [low, high = low] = data[name].map(floats);
    return { name, low, high, canvas: document.getElementById(`zoom-${name}`) };
  });
  const count = plots[0].low.length;
  const whole = [data.start - data.step / 2, data.start + (count - 0.5) * data.step];
  const LEFT = 62, RIGHT = 8, TOP = 8, BOTTOM = 24, FEWEST_BINS = 12;
  const BLUE = "#0072B2", RED = "#D55E00", INK = "#1b1f24";
  let view = whole, drag = null;

  function ticks(low, high, most) {
    const power = 10 ** Math.floor(Math.log10((high - low) / most));
    const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= most);
    const found = [];
    for (let i = Math.ceil(low / step); i * step <= high; i++) found.push(i * step);
    return [found, Math.max(0, -Math.floor(Math.log10(step) + 1e-9))];
  }

  // Each pixel's least and greatest value, or each bin's where bins are wider than pixels.
  function columns(plot, pixels) {
    const first = Math.max(0, Math.floor((view[0] - data.start) / data.step));
    const last = Math.min(count - 1, Math.ceil((view[1] - data.start) / data.step));
    const size = Math.max(1, Math.floor((last - first) / pixels));
    const [least, most] = plot.name === "limit"
      ? [Math.min, Math.max] // NaN wins, so that no gap is hidden
      : [(a, b) => (a <= b || Number.isNaN(b) ? a : b), (a, b) => (a >= b || Number.isNaN(b) ? a : b)];
    const found = [];
    for (let i = first; i <= last; i += size) {
      let low = plot.low[i], high = plot.high[i];
      for (let j = i + 1; j < Math.min(i + size, count); j++) {
        low = least(low, plot.low[j]);
        high = most(high, plot.high[j]);
      }
      const from = data.start + (i - 0.5) * data.step;
      if (Number.isFinite(low)) found.push([from, from + size * data.step, low, high]);
    }
    return found;
  }

  function range(plot, cells) {
    const lows = cells.map((cell) => cell[2]).sort((a, b) => a - b);
    const top = Math.max(...cells.map((cell) => cell[3]));
    if (plot.name === "excess") {
      return [Math.min(-4, lows[0] ?? 0) * 1.05, Math.max(data.threshold + 1, top) * 1.05];
    }
    return lows.length ? [0, Math.min(1.3 * top, 3 * lows[lows.length >> 1])] : [0, 1];
  }

  function drawAxes(pen, plot, x, y, [bottom, top], width, height) {
    pen.strokeStyle = pen.fillStyle = INK;
    pen.font = "12px system-ui, sans-serif";
    pen.strokeRect(LEFT, TOP, width - LEFT - RIGHT, height - TOP - BOTTOM);
    const [marks, digits] = ticks(view[0] / 1e9, view[1] / 1e9, Math.max(2.5, width / 130));
    pen.textAlign = "center";
    for (const mark of marks) {
      const text = mark.toFixed(digits), half = pen.measureText(text).width / 2;
      pen.fillRect(x(mark * 1e9), height - BOTTOM - 4, 1, 4);
      if (x(mark * 1e9) + half < width) pen.fillText(text, x(mark * 1e9), height - 7);
    }
    pen.textAlign = "right";
    for (const mark of ticks(bottom, top, 5)[0]) {
      const text = plot.name === "limit" && mark ? mark.toExponential(1) : String(mark);
      pen.fillRect(LEFT, y(mark), 4, 1);
      pen.fillText(text, LEFT - 5, y(mark) + 4);
    }
  }

  function drawCurve(pen, plot, cells, x, y) {
    pen.strokeStyle = BLUE;
    pen.fillStyle = "#c4e5f7";
    pen.beginPath();
    let end = NaN;
    for (const [from, to, low, high] of cells) {
      const [left, right] = [Math.round(x(from)), Math.round(x(to))];
      if (plot.name === "limit") pen.fillRect(left, TOP, right - left, y(high) - TOP);
      pen[Math.abs(from - end) < data.step / 2 ? "lineTo" : "moveTo"](x(from), y(low));
      pen.lineTo(x(from), y(high));
      pen.lineTo(x(to), y(high));
      end = to;
    }
    pen.stroke();
    if (plot.name !== "excess") return;
    pen.fillStyle = RED;
    pen.fillRect(LEFT, y(data.threshold), plot.canvas.width, 1);
    pen.strokeStyle = INK;
    for (const [frequency, excess] of data.candidates) {
      pen.beginPath();
      pen.arc(x(frequency), y(excess), 4, 0, 2 * Math.PI);
      pen.stroke();
    }
  }

  function draw() {
    for (const plot of plots) {
      const { canvas } = plot, width = canvas.clientWidth, height = canvas.clientHeight;
      if (!width) return;
      [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
      const pen = canvas.getContext("2d"), inner = width - LEFT - RIGHT;
      const cells = columns(plot, inner), [bottom, top] = range(plot, cells);
      const x = (f) => LEFT + (inner * (f - view[0])) / (view[1] - view[0]);
      const y = (v) => TOP + ((height - TOP - BOTTOM) * (top - v)) / (top - bottom);
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.save();
      pen.rect(LEFT, TOP, inner, height - TOP - BOTTOM);
      pen.clip();
      drawCurve(pen, plot, cells, x, y);
      pen.fillStyle = "#0003";
      if (drag) pen.fillRect(x(drag[0]), TOP, x(drag[1]) - x(drag[0]), height);
      pen.restore();
      drawAxes(pen, plot, x, y, [bottom, top], width, height);
    }
    const digits = ticks(view[0] / 1e9, view[1] / 1e9, 200)[1];
    document.getElementById("zoom-range").textContent =
      `${view.map((f) => (f / 1e9).toFixed(digits)).join(" to ")} GHz`;
  }

  function show(middle, width) {
    const half = Math.min(Math.max(width, FEWEST_BINS * data.step), whole[1] - whole[0]) / 2;
    const centre = Math.min(Math.max(middle, whole[0] + half), whole[1] - half);
    view = [centre - half, centre + half];
    // A view of the whole scan stays one as the scan grows.
    remembered.set("view", 2 * half < 0.999 * (whole[1] - whole[0]) ? view : null);
    draw();
  }

  // Scale the range by `factor` about the frequency `at`, and move it by `shift` of its width.
  function change(factor, shift = 0, at = (view[0] + view[1]) / 2) {
    const width = view[1] - view[0];
    show(at + (view[0] + width / 2 - at) * factor + shift * width, width * factor);
  }

  for (const { canvas } of plots) {
    const at = (event) =>
      view[0] + ((view[1] - view[0]) * (event.offsetX - LEFT)) / (canvas.clientWidth - LEFT - RIGHT);
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      drag = [at(event), at(event)];
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!drag) return;
      drag[1] = at(event);
      draw();
    });
    canvas.addEventListener("pointerup", () => {
      const [from, to] = drag ?? [0, 0];
      drag = null;
      const wide = Math.abs(to - from) > (view[1] - view[0]) / 100;
      return wide ? show((from + to) / 2, Math.abs(to - from)) : draw();
    });
    canvas.addEventListener("pointercancel", () => {
      drag = null;
      draw();
    });
    canvas.addEventListener("dblclick", () => change(count));
    canvas.addEventListener("wheel", (event) => {
      // Once all of the scan shows, the wheel scrolls the page again.
      if (event.deltaY >= 0 && view[1] - view[0] > 0.999 * (whole[1] - whole[0])) return;
      event.preventDefault();
      change(event.deltaY > 0 ? 1.4 : 1 / 1.4, 0, at(event));
    }, { passive: false });
  }
  const moves = { in: [1 / 3], out: [3], left: [1, -0.5], right: [1, 0.5], all: [count] };
  for (const button of document.querySelectorAll("[data-move]")) {
    button.addEventListener("click", () => change(...moves[button.dataset.move]));
  }
  for (const link of document.querySelectorAll("[data-frequency]")) {
    link.addEventListener("click", () => show(Number(link.dataset.frequency), data.around));
  }
  document.getElementById("zoom").hidden = false;
  const before = document.getElementById("live") && remembered.get("view");
  if (before) show((before[0] + before[1]) / 2, before[1] - before[0]);
  new ResizeObserver(draw).observe(plots[0].canvas);
})();
