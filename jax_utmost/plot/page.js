"use strict";
// The page of a plan has one view, with facts alone. The installer's sheet has maps and sensors too.
const $ = id => document.getElementById(id);
const page = JSON.parse($("data").textContent), canvas = $("map"), base = document.createElement("canvas");
const RAMP = [[253, 231, 37], [94, 201, 98], [33, 145, 140], [59, 82, 139], [68, 1, 84]];
const CAUSES = ["#a6dba0", "#d62728", "#fdae61", "#f07ad8"], FLOOR = "#8fd0ff", WALL = "#d62728";
const DOOR = "#1a9641", GUESSED = "#ff9f1c", SUSPECT = "#8e44ad";
const LEFT = 56, BOTTOM = 26, PAD = 26, PAPER = 690, isSheet = "scale" in page;
const everything = [
  ...page.walls.flatMap(each => [...each.solids, ...each.lines]).flat(), ...[...page.floor ?? [], ...page.room].flat(),
  ...page.views.flatMap(each => isSheet ? [...each.sensors, ...each.points] : []),
];
const [west, east, south, north] = [0, 1].flatMap(axis =>
  [Math.min, Math.max].map(end => everything.reduce((a, p) => end(a, p[axis]), everything[0][axis])));
const pictures = page.pictures.map(each => Object.assign(new Image(), {src: each.source, onload: draw}));
let view = page.views[0], passOrFail = false, onPaper = false, clicked = [];
let width, height, zoom, closer = 1, centre = [(west + east) / 2, (south + north) / 2];

// From metres to the canvas, and back.
const at = p => [(width + LEFT) / 2 + (p[0] - centre[0]) * zoom, (height - BOTTOM) / 2 - (p[1] - centre[1]) * zoom];
const under = (x, y) => [centre[0] + (x - (width + LEFT) / 2) / zoom, centre[1] - (y - (height - BOTTOM) / 2) / zoom];
const metres = x => `${x.toPrecision(3)} m`, listed = p => p.map(x => x.toFixed(2)).join(", ");

function add(parent, tag, text) {
  const child = parent.appendChild(document.createElement(tag));
  if (text !== undefined) child.textContent = text;
  return child;
}

function colour(index) {
  const error = view.errors[index], [low, high] = page.scale;
  if (passOrFail) return CAUSES[view.causes[index]];
  if (error === null || index in view.twins) return CAUSES[error === null ? 1 : 3];
  const place = 4 * Math.min(Math.max((error - low) / (high - low), 0), 0.9999), k = Math.floor(place);
  return `rgb(${RAMP[k].map((c, j) => Math.round(c + (RAMP[k + 1][j] - c) * (place - k)))})`;
}

function trace(pen, paths) {
  pen.beginPath();
  for (const path of paths) path.forEach((p, k) => k ? pen.lineTo(...at(p)) : pen.moveTo(...at(p)));
}

function stroke(pen, paths, style, lineWidth) {
  Object.assign(pen, {strokeStyle: style, lineWidth});
  trace(pen, paths);
  pen.stroke();
}

function drawFloor(pen) {
  pen.save();
  if (page.floor) { trace(pen, page.floor); pen.clip(); }
  pen.fillStyle = FLOOR;
  if (!isSheet) pen.fillRect(0, 0, width, height);
  const [w, h] = isSheet ? view.cell.map(side => Math.max(side * zoom, 2) + 0.6) : [];
  // On a known floor, wider cells go first, and fill the strips along the walls.
  for (const grown of !isSheet ? [] : page.floor ? [2.2, 1] : [1]) view.points.forEach((p, index) => {
    const [x, y] = at(p);
    pen.fillStyle = colour(index);
    pen.fillRect(x - grown * w / 2, y - grown * h / 2, grown * w, grown * h);
  });
  pen.restore();
}

function drawOriginal(pen) {
  page.pictures.forEach(({size, pose}, k) => {
    if (!pictures[k].complete) return;
    pen.save();
    Object.assign(pen, {globalCompositeOperation: "multiply", globalAlpha: 0.6, imageSmoothingEnabled: size * zoom < 2});
    pen.translate(...at(pose)); pen.rotate(-pose[2]); pen.scale(size * zoom, -size * zoom);
    pen.drawImage(pictures[k], 0, 0);
    pen.restore();
  });
  stroke(pen, page.lines, "#0007", 0.5);
  for (const [text, x, y, size, degrees] of page.labels) {
    if (size * zoom < 2.5) continue;
    pen.save();
    Object.assign(pen, {font: `${1.3 * size * zoom}px sans-serif`, fillStyle: "#0009"});
    pen.translate(...at([x, y])); pen.rotate(-degrees * Math.PI / 180);
    text.split("\n").forEach((line, k) => pen.fillText(line, 0, 1.6 * k * size * zoom));
    pen.restore();
  }
}

function drawWalls(pen) {
  for (const {solids, lines, blocks} of page.walls) {
    pen.fillStyle = !isSheet ? WALL + "b0" : blocks ? "#333" : "#888";
    trace(pen, solids); pen.fill();
    stroke(pen, solids, pen.fillStyle, 0.5);
    stroke(pen, lines, pen.fillStyle, 2);
  }
  stroke(pen, page.room, "#333", 2);
  for (const [paths, style] of [[page.guessed, GUESSED], [page.doors, isSheet ? "#fff" : DOOR]]) {
    pen.fillStyle = style;
    trace(pen, paths); pen.fill();
  }
  stroke(pen, page.suspects, SUSPECT, 2);
  stroke(pen, page.doors, isSheet ? "#333" : DOOR, isSheet ? 0.7 : 2);
}

function drawSensors(pen) {
  const taken = view.sensors.map(p => { const [x, y] = at(p); return [x - 6, y - 6, x + 6, y + 6]; });
  pen.font = "11px system-ui, sans-serif";
  view.sensors.forEach((p, index) => {
    const [x, y] = at(p), name = view.names[index].slice(0, 24), wide = pen.measureText(name).width + 4;
    pen.setLineDash([3, 2]);
    stroke(pen, view.tapes[index].map(([a, b]) => [p, [p[0] + a, p[1] + b]]), "#000a", 0.8);
    pen.setLineDash([]);
    pen.beginPath();
    [[0, -7], [6, 5], [-6, 5]].forEach(([a, b]) => pen.lineTo(x + a, y + b));
    pen.closePath();
    Object.assign(pen, {fillStyle: "#fff", strokeStyle: "#000", lineWidth: 1.2});
    pen.fill(); pen.stroke();
    const free = [[7, -7], [-7 - wide, -7], [-wide / 2, -21], [-wide / 2, 7], [7, -21], [-7 - wide, 7]]
      .map(([a, b]) => [x + a, y + b, x + a + wide, y + b + 14])
      .find(a => a[0] > LEFT && a[2] < width && taken.every(b => a[2] <= b[0] || b[2] <= a[0] || a[3] <= b[1] || b[3] <= a[1]));
    if (!free) return;
    taken.push(free);
    pen.fillStyle = "#fffd"; pen.fillRect(free[0], free[1], wide, 14);
    pen.fillStyle = "#000"; pen.fillText(name, free[0] + 2, free[1] + 11);
  });
}

function drawAxes(pen) {
  const low = under(LEFT, height - BOTTOM), high = under(width, 0), power = 10 ** Math.floor(Math.log10(70 / zoom));
  const step = power * [1, 2, 5, 10].find(each => each * power * zoom >= 70);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, LEFT, height); pen.fillRect(0, height - BOTTOM, width, BOTTOM);
  Object.assign(pen, {fillStyle: "#444", strokeStyle: "#888", lineWidth: 1, font: "11px system-ui, sans-serif"});
  pen.strokeRect(LEFT, 0.5, width - LEFT - 0.5, height - BOTTOM);
  for (const axis of [0, 1]) for (let k = Math.ceil(low[axis] / step); k * step < high[axis]; k++) {
    const [x, y] = at([k * step, k * step]), text = `${+(k * step).toFixed(4)}`;
    pen.textAlign = axis ? "right" : "center";
    pen.fillRect(...axis ? [LEFT - 4, y, 4, 1] : [x, height - BOTTOM, 1, 4]);
    pen.fillText(text, ...axis ? [LEFT - 6, y + 4] : [x, height - BOTTOM + 16]);
  }
  pen.textAlign = "left";
  pen.fillText("x, y (m)", 0, height - 4);
}

function draw() {
  const density = Math.max(devicePixelRatio, onPaper ? 3 : 2), tallest = onPaper ? 600 : Math.max(innerHeight - 230, 400);
  width = onPaper ? PAPER : Math.max(canvas.clientWidth, 200);
  const fit = Math.min((width - LEFT - 2 * PAD) / (east - west || 1), (tallest - BOTTOM - 2 * PAD) / (north - south || 1));
  [zoom, height] = [fit * closer, Math.round(Math.max((north - south) * fit + BOTTOM + 2 * PAD, 200))];
  for (const each of [canvas, base]) Object.assign(each, {width: width * density, height: height * density});
  const pen = base.getContext("2d");
  pen.scale(density, density);
  pen.fillStyle = "#fff"; pen.fillRect(0, 0, width, height);
  for (const layer of [drawFloor, drawOriginal, drawWalls, ...isSheet ? [drawSensors] : [], drawAxes]) layer(pen);
  pointAt();
}

function pointAt(event) {
  const pen = canvas.getContext("2d"), density = canvas.width / width;
  pen.resetTransform(); pen.drawImage(base, 0, 0); pen.scale(density, density);
  const place = event && under(event.offsetX, event.offsetY);
  $("spot").textContent = (isSheet ? describeSpot : describePlace)(pen, place) + (event ? "" : " Scroll to zoom, and drag to move.");
}

function describePlace(pen, place) {
  stroke(pen, [clicked], "#000", 1.5);
  for (const p of clicked) pen.strokeRect(...at(p).map(x => x - 2), 4, 4);
  const corners = ` Clicked: [${clicked.map(p => `[${listed(p)}]`).join(", ")}]`
    + (clicked.length === 2 ? `, ${metres(Math.hypot(...clicked[0].map((x, k) => x - clicked[1][k])))} apart` : "");
  return (place ? `At (${listed(place)}).` : "Point to see coordinates, and click to collect corners.") + (clicked.length ? corners + "." : "");
}

function describeSpot(pen, place) {
  let index = -1, least = Math.max(10 / zoom, Math.hypot(...view.cell));
  if (place) view.points.forEach((p, k) => {
    const distance = Math.hypot(p[0] - place[0], p[1] - place[1]);
    if (distance < least) [index, least] = [k, distance];
  });
  const heard = index < 0 ? [] : view.heard ? view.heard[index] : [...view.sensors.keys()];
  [...$("sensors").tBodies[0].rows].forEach((row, k) => row.classList.toggle("heard", heard.includes(view.walk[k])));
  if (index < 0) return place ? `At (${listed(place)}).` : "Point at a spot to see its error and the sensors that it hears.";
  const p = view.points[index], error = view.errors[index], twin = view.twins[index];
  for (const style of [["#000", 2.5], ["#fff", 1]]) stroke(pen, heard.map(k => [p, view.sensors[k]]), ...style);
  if (twin) stroke(pen, [[p, twin]], "#a0008a", 3);
  return `At (${listed(p)}): ${error === null ? "not served" : `error ${metres(error)}`}. `
    + (twin ? `It has a twin at (${listed(twin)}). ` : "")
    + `It hears ${heard.length}${heard.length ? ": " : ""}${heard.map(k => view.names[k]).join(", ")}`;
}

function showLegend() {
  const legend = $("legend"), swatch = (background, kind = "swatch") => Object.assign(add(legend, "span"), {className: kind}).style.background = background;
  const entry = (background, text) => { swatch(background); add(legend, "span", text); };
  legend.replaceChildren();
  if (page.guessed.length) entry(GUESSED, "wall or furniture");
  if (page.suspects.length) entry(SUSPECT, "left out");
  if (!isSheet) { entry(FLOOR, "floor"); entry(WALL, "walls"); if (page.doors.length) entry(DOOR, "doors"); return; }
  if (passOrFail) return page.usable.causes.forEach((name, k) => entry(CAUSES[k], k ? name : `${name}: ${page.usable.limit}`));
  add(legend, "span", `rms error ${metres(page.scale[0])}`);
  swatch(`linear-gradient(to right, ${RAMP.map(each => `rgb(${each})`)})`, "ramp");
  add(legend, "span", `${metres(page.scale[1])} or more`);
  entry(CAUSES[1], "not served"); entry(CAUSES[3], "has a twin");
}

function showSensors(row) {
  const tape = move => !move ? "" : Math.hypot(...move) < 0.005 ? "on it" : `${Math.hypot(...move).toFixed(2)} ${"→↗↑↖←↙↓↘"[(Math.round(Math.atan2(move[1], move[0]) * 4 / Math.PI) + 8) % 8]}`;
  const taped = view.tapes.some(each => each.length), body = add($("sensors"), "tbody");
  const header = ["sensor", ...["x", "y", "height"].slice(0, view.sensors[0].length)];
  row($("sensors").createTHead(), [...header, ...taped ? ["first wall", "second wall"] : [], ...view.places ? ["latitude", "longitude"] : []], "th");
  view.walk.forEach(k => row(body, [
    view.names[k], ...view.sensors[k].map(x => x.toFixed(2)),
    ...taped ? [0, 1].map(j => tape(view.tapes[k][j])) : [], ...view.places ? view.places[k].map(x => x.toFixed(8)) : [],
  ]));
}

function show() {
  const row = (parent, cells, tag = "td") => { const tr = add(parent, "tr"); cells.forEach(text => add(tr, tag, text)); };
  [...$("views").children].forEach((button, k) => button.setAttribute("aria-pressed", page.views[k] === view));
  if (isSheet) [...$("modes").children].forEach((button, k) => button.setAttribute("aria-pressed", k === +passOrFail));
  for (const id of ["facts", "rooms", "sensors"]) $(id).replaceChildren();
  view.facts.forEach(cells => row($("facts"), cells));
  $("building").hidden = !view.rooms;
  if (view.rooms) {
    const [title, header, rows] = view.rooms;
    $("rule").textContent = title;
    row($("rooms").createTHead(), header, "th");
    const body = add($("rooms"), "tbody");
    rows.forEach(cells => { row(body, cells); body.lastChild.classList.toggle("fails", cells[3] === "FAIL"); });
  }
  if (isSheet) showSensors(row);
  showLegend();
  draw();
}

function zoomBy(factor, about = centre) {
  factor = Math.min(Math.max(closer * factor, 0.1), 500) / closer;
  [closer, centre] = [closer * factor, centre.map((x, k) => about[k] + (x - about[k]) / factor)];
}

function button(id, text, act) { add($(id), "button", text).onclick = () => { act(); show(); }; }

let drag = null, waiting = false;
function drawSoon() {
  if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
  waiting = true;
}
canvas.onpointerdown = event => { drag = {x: event.clientX, y: event.clientY, centre}; canvas.setPointerCapture(event.pointerId); };
canvas.onpointermove = event => {
  if (!drag || !(drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4)) return pointAt(event);
  centre = [drag.centre[0] - (event.clientX - drag.x) / zoom, drag.centre[1] + (event.clientY - drag.y) / zoom];
  drawSoon();
};
canvas.onpointerup = event => {
  if (drag && !drag.moved && !isSheet) clicked.push(under(event.offsetX, event.offsetY));
  drag = null;
  pointAt(event);
};
canvas.addEventListener("wheel", event => {
  event.preventDefault();
  zoomBy(event.deltaY < 0 ? 1.25 : 0.8, under(event.offsetX, event.offsetY));
  drawSoon();
}, {passive: false});

document.title = $("title").textContent = page.title;
$("list").hidden = !isSheet;
if (page.views.length > 1) for (const each of page.views) button("views", each.label, () => view = each);
if (isSheet) ["Error", "Pass or fail"].forEach((text, k) => button("modes", text, () => passOrFail = k > 0));
else button("modes", "Clear the corners", () => clicked = []);
button("zooms", "+", () => zoomBy(1.5));
button("zooms", "−", () => zoomBy(1 / 1.5));
button("zooms", "Fit", () => [closer, centre] = [1, [(west + east) / 2, (south + north) / 2]]);
onresize = draw;
onbeforeprint = () => { onPaper = true; draw(); };
onafterprint = () => { onPaper = false; draw(); };
show();
