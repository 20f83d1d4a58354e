// The slider, the value under the pointer, and a station's series. Names are only ever set as text.
"use strict";
const CLICK_RADIUS = 9;
const readout = document.querySelector(".readout"), panel = document.querySelector(".series");
const series = panel && JSON.parse(panel.dataset.series), chooser = panel?.querySelector("select");
const units = document.body.dataset.units;
const probe = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
const decks = [...document.querySelectorAll(".slides")].map(element => (
  { element, ...JSON.parse(element.dataset.deck) }
));
let shownTime = decks[0].times?.[decks[0].element.querySelector("input")?.value ?? 0];

function fixed(value, precision) {
  const decimals = Math.max(Math.ceil(-Math.log10(precision)), 0);
  return decimals > 8 ? value.toExponential(2) : value.toFixed(decimals);
}

function valueAt(image, scale, across, down) {
  const cell = (share, count) => Math.max(Math.min(Math.floor(share * count), count - 1), 0);
  const column = cell(across, image.naturalWidth), row = cell(down, image.naturalHeight);
  probe.drawImage(image, column, row, 1, 1, 0, 0, 1, 1);
  const colour = probe.getImageData(0, 0, 1, 1).data;
  const misses = scale.palette.map(shade => Math.hypot(...shade.map((c, k) => c - colour[k])));
  const level = misses.indexOf(Math.min(...misses)), top = scale.palette.length - 2;
  if (level > top) return "no value";
  const step = (scale.high - scale.low) / top;
  const beyond = level === 0 && scale.cut[0] ? "≤ " : level === top && scale.cut[1] ? "≥ " : "";
  return beyond + fixed(scale.low + level * step, step);
}

function coordinates(deck, across, down) {
  const [west, south, east, north] = deck.bounds, precision = (east - west) / 300;
  const x = west + across * (east - west), y = north - down * (north - south);
  if (deck.unit !== "degrees") return `x ${fixed(x, precision)}, y ${fixed(y, precision)} ${deck.unit}`;
  const angle = (value, sides) => `${fixed(Math.abs(value), precision)}°${sides[+(value >= 0)]}`;
  return `${angle(y, "SN")}, ${angle((x + 540) % 360 - 180, "WE")}`;
}

function pointed(deck, map, event) {
  const box = map.getBoundingClientRect();
  const across = (event.clientX - box.left) / box.width, down = (event.clientY - box.top) / box.height;
  const away = deck.stations.map(place => place
    ? Math.hypot((place[0] / 100 - across) * box.width, (place[1] / 100 - down) * box.height)
    : Infinity);
  const nearest = Math.min(...away);
  return { across, down, station: nearest <= CLICK_RADIUS ? away.indexOf(nearest) : null };
}

function watch(deck, figure) {
  const map = figure.querySelector(".map"), scale = JSON.parse(figure.dataset.scale);
  map.addEventListener("pointermove", event => {
    const { across, down, station } = pointed(deck, map, event);
    const value = valueAt(map.querySelector("img:not([hidden])"), scale, across, down);
    const name = station === null ? [] : [series.stations[station].name];
    readout.textContent = [value, coordinates(deck, across, down), ...name].join("\n");
    readout.hidden = false;
    const left = Math.min(event.clientX + 14, document.documentElement.clientWidth - readout.offsetWidth);
    Object.assign(readout.style, { left: `${left}px`, top: `${event.clientY + 16}px` });
    map.classList.toggle("on-station", station !== null);
  });
  map.addEventListener("pointerleave", () => { readout.hidden = true; });
  map.addEventListener("click", event => {
    const { station } = pointed(deck, map, event);
    if (station === null) return;
    chooser.selectedIndex = station;
    showStation();
    panel.scrollIntoView({ block: "nearest", behavior: "smooth" });
  });
}

function roundSteps(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function valueTicks(low, high) {
  const least = (high - low) / 6, power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].find(factor => factor * power >= least) * power;
  return roundSteps(low, high, step).map(value => [value, fixed(value, step * 1.001)]);
}

function timeTicks(low, high, count) {
  const hours = (high - low) / 36e5 / count;
  const step = [1 / 60, 1 / 6, 1, 3, 6, 12].find(h => h >= hours) ?? 24 * Math.ceil(hours / 24);
  return roundSteps(low, high, step * 36e5).map(time => (
    [time, new Date(time).toISOString().slice(...step < 24 ? [5, 16] : [0, 10]).replace("T", " ")]
  ));
}

// Stretches of indices that have a value.
function runs(values) {
  const found = [];
  values.forEach((value, k) => {
    if (value === null) return;
    if (!k || values[k - 1] === null) found.push([]);
    found.at(-1).push(k);
  });
  return found;
}

function showStation() {
  const number = chooser.selectedIndex, station = series.stations[number];
  for (const deck of decks)
    for (const ring of deck.element.querySelectorAll(".chosen")) {
      const place = deck.stations[number];
      ring.hidden = !place;
      if (place) Object.assign(ring.style, { left: `${place[0]}%`, top: `${place[1]}%` });
    }

  const svg = panel.querySelector("svg"), legend = panel.querySelector(".legend");
  const times = series.times ?? [0], single = times.length === 1;
  const width = single ? 300 : panel.clientWidth, height = 280;
  const [left, right, top, bottom] = [66, width - 40, 8, height - 24];
  svg.replaceChildren();
  legend.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.setAttribute("width", width);
  const draw = (tag, attributes, text = "") => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
  };
  const explain = (name, colour, radius = "0") => {
    const entry = legend.appendChild(document.createElement("span"));
    Object.assign(entry.appendChild(document.createElement("i")).style, { background: colour, borderRadius: radius });
    entry.append(name);
  };

  const { lower, upper, site_lower, site_upper, estimate, sources } = station;
  const all = [lower, upper, site_lower, site_upper, estimate, ...sources.map(source => source.values)]
    .flatMap(values => values ?? []).filter(value => value !== null);
  if (!all.length) return legend.append("This station has no values in the period shown.");
  const least = all.reduce((a, b) => Math.min(a, b)), most = all.reduce((a, b) => Math.max(a, b));
  const margin = (most - least) * 0.04 || Math.abs(most) / 10 || 1;
  const y = value => bottom - (value - least + margin) / (most - least + 2 * margin) * (bottom - top);
  const x = time => left + (single ? 0.5 : (time - times[0]) / (times.at(-1) - times[0])) * (right - left);
  for (const [value, label] of valueTicks(least - margin, most + margin)) {
    draw("path", { d: `M${left} ${y(value)}H${right}`, stroke: "#e6e6e6" });
    draw("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label);
  }
  for (const [time, label] of single ? [] : timeTicks(times[0], times.at(-1), width / 140)) {
    draw("path", { d: `M${x(time)} ${top}V${bottom + 4}`, stroke: "#e6e6e6" });
    draw("text", { x: x(time), y: bottom + 18, "text-anchor": "middle" }, label);
  }
  draw("text", { x: -height / 2, y: 12, transform: "rotate(-90)", "text-anchor": "middle" }, units);

  // A lone time has no width of its own.
  const corners = (run, values) => run.length > 1
    ? run.map(k => `${x(times[k])} ${y(values[k])}`)
    : (single ? [-40, 40] : [-2, 2]).map(shift => `${x(times[run[0]]) + shift} ${y(values[run[0]])}`);
  const band = (name, low, high, fill) => {
    const outline = run => `M${[...corners(run, low), ...corners(run, high).reverse()].join("L")}Z`;
    draw("path", { class: "band", d: runs(low).map(outline).join(""), fill });
    explain(name, fill);
  };
  if (site_lower) band("a new station: estimate ± 1.96 site_sd", site_lower, site_upper, "#8882");
  if (estimate) {
    band("95% interval of the map", lower, upper, "#8886");
    const d = runs(estimate).map(run => `M${corners(run, estimate).join("L")}`).join("");
    draw("path", { class: "estimate", d, fill: "none", stroke: "#000", "stroke-width": 1.4 });
    explain("estimate", "linear-gradient(#fff 40%, #000 40% 60%, #fff 60%)");
  }
  sources.forEach(({ name, colour, values }, k) => {
    const isRepeat = sources.findIndex(other => other.colour === colour) < k;
    const stroke = isRepeat ? `color-mix(in srgb, ${colour} 45%, ${k % 2 ? "white" : "black"})` : colour;
    const d = runs(values).flat().map(k => `M${x(times[k])} ${y(values[k])}h0`).join("");
    const size = times.length < 100 ? 6 : 3;
    draw("path", { class: "source", d, stroke, "stroke-width": size, "stroke-linecap": "round" });
    explain(name, stroke, "50%");
  });
  if (!single && shownTime >= times[0] && shownTime <= times.at(-1))
    draw("path", { d: `M${x(shownTime)} ${top}V${bottom}`, stroke: "#555", "stroke-dasharray": "3 3" });
}

for (const deck of decks) {
  const slider = deck.element.querySelector("input");
  slider?.addEventListener("input", () => {
    deck.element.querySelector("output").textContent = deck.labels[slider.value];
    for (const frames of deck.element.querySelectorAll(".frames"))
      [...frames.children].forEach((image, k) => { image.hidden = k != slider.value; });
    shownTime = deck.times[slider.value];
    if (series) showStation();
  });
  for (const figure of deck.element.querySelectorAll("figure")) watch(deck, figure);
}
if (series) {
  chooser.selectedIndex = Math.max(decks[0].stations.findIndex(Boolean), 0);
  chooser.addEventListener("change", showStation);
  addEventListener("resize", showStation);
  showStation();
}
