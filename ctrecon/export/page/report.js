"use strict";
// Draws the report's images from the numbers that export/viewer.py packs. Names go in as text only.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const places = data.places;  // of the voxels along x, y and z, in mm and in their stored order
const STRIDES = {x: 1, y: places.x.length, z: places.x.length * places.y.length};
// Red, blue, green, orange, cyan and pink, for the materials in turn. The first two mix to purple.
const COLOURS = [[255, 50, 40], [30, 120, 255], [0, 210, 90], [255, 160, 0], [0, 220, 230], [255, 130, 200]];
const GREATEST_OPACITY = 0.85;  // of a colour, so that the image shows through it
const WINDOWS_HU = {"Soft tissue": [-200, 500], "Wide": [-1000, 2000]};

const rounded = (number, digits) => Number(number.toPrecision(digits));
const millimetres = (number) => Number(number.toFixed(6));
const clamp = (number, low, high) => Math.min(high, Math.max(low, number));

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function decoded(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; ++i) bytes[i] = characters.charCodeAt(i);
  return new Int16Array(bytes.buffer);
}

// Each image has a name, a unit, the ends `low` and `high` of its scale, and `at`, which gives a voxel's value.

for (const image of [...data.maps, ...data.deviations]) {
  image.values = decoded(image.values);
  image.at = (voxel) => image.values[voxel] * image.size * image.factor;
}
const regionNumbers = decoded(data.regions.values);
let energy = 0;  // an index into data.energies

const monoenergetic = {
  name: "Monoenergetic image",
  unit: "HU",
  at(voxel) {
    let overWater = 0;
    data.maps.forEach((map, m) => { overWater += map.values[voxel] * map.size * data.relative[m][energy]; });
    return 1000 * (overWater - 1);
  },
};
const coloured = data.maps.filter((map) => !map.isBulk).sort((a, b) => b.isAgent - a.isAgent);
coloured.forEach((map, n) => Object.assign(map, {colour: COLOURS[n], inColour: map.isAgent}));

// The slice that is shown.

let view;

function chooseView() {
  const normal = byId("plane").value, index = data.planes[normal];
  const [across, up] = [..."xyz"].filter((axis) => axis !== normal);
  const columns = places[across].length, rows = places[up].length;
  const voxels = new Int32Array(rows * columns);
  for (let row = 0; row < rows; ++row) {
    for (let column = 0; column < columns; ++column) {
      // Stored rows run down y, but a picture has y growing to the right and z upwards.
      const along = across === "y" ? columns - 1 - column : column, height = up === "z" ? rows - 1 - row : row;
      voxels[row * columns + column] = index * STRIDES[normal] + along * STRIDES[across] + height * STRIDES[up];
    }
  }
  const length = (axis) => places[axis].length * data.steps[axis] * data.pixel;
  view = {normal, index, across, up, rows, columns, voxels, width: length(across), height: length(up)};
}

function outlinePath() {
  const {rows, columns, voxels} = view;
  const inside = (row, column) => row >= 0 && row < rows && column >= 0 && column < columns;
  const number = (row, column) => inside(row, column) ? regionNumbers[voxels[row * columns + column]] : 0;
  let path = "";
  for (let row = 0; row <= rows; ++row) {
    for (let column = 0; column <= columns; ++column) {
      if (number(row, column) !== number(row - 1, column)) path += `M${column} ${row}h1`;
      if (number(row, column) !== number(row, column - 1)) path += `M${column} ${row}v1`;
    }
  }
  return path;
}

// 1, 2 or 5 times a power of ten, and at most a third of the width.
function scaleBarLength(width) {
  const power = 10 ** Math.floor(Math.log10(width / 3));
  return rounded(power * [5, 2, 1].find((digit) => digit === 1 || digit * power <= width / 3), 1);
}

// The values under the cursor.

function describe(voxel) {
  const place = (axis) => places[axis][Math.floor(voxel / STRIDES[axis]) % places[axis].length];
  const axes = [...(data.isVolume ? "xyz" : "xy")];
  const parts = [
    axes.map((axis) => `${axis} = ${millimetres(place(axis))}`).join(", ") + " mm",
    `${Math.round(monoenergetic.at(voxel))} HU`,
  ];
  data.maps.forEach((map, m) => {
    const deviation = data.deviations[m];
    const error = deviation ? ` ± ${rounded(deviation.at(voxel) / deviation.factor * map.factor, 2)}` : "";
    parts.push(`${map.name} ${rounded(map.at(voxel), 4)}${error} ${map.unit}`);
  });
  if (regionNumbers[voxel]) parts.push(`in ${data.regions.names[regionNumbers[voxel] - 1]}`);
  return parts.join(" · ");
}

function voxelUnder(event) {
  const box = event.target.getBoundingClientRect();
  const index = (offset, size, count) => clamp(Math.floor(offset / size * count), 0, count - 1);
  const row = index(event.clientY - box.top, box.height, view.rows);
  return view.voxels[row * view.columns + index(event.clientX - box.left, box.width, view.columns)];
}

// The parts of a panel. Each adds to `painters` a function that brings it up to date.

const painters = [];
const share = (image, voxel, low) => image.high > low ? clamp((image.at(voxel) - low) / (image.high - low), 0, 1) : 0;
const colourFrom = (map) => Math.max(map.low, 0);

// Where materials share a voxel, their colours mix in proportion, so that none hides another.
function pixels(image, layers) {
  const picture = new ImageData(view.columns, view.rows), bytes = picture.data;
  view.voxels.forEach((voxel, i) => {
    const grey = 255 * share(image, voxel, image.low);
    const amounts = layers.map((map) => share(map, voxel, colourFrom(map)));
    const weight = GREATEST_OPACITY / Math.max(1, amounts.reduce((sum, amount) => sum + amount, 0));
    for (let c = 0; c < 3; ++c) {
      bytes[4 * i + c] = layers.reduce((sum, map, m) => sum + weight * amounts[m] * (map.colour[c] - grey), grey);
    }
    bytes[4 * i + 3] = 255;
  });
  return picture;
}

function addPicture(parent, title, image, layers = []) {
  const figure = add(byId(parent), "figure");
  add(figure, "figcaption", {textContent: title});
  const frame = add(figure, "div", {className: "frame"}), canvas = add(frame, "canvas");
  frame.insertAdjacentHTML("beforeend", '<svg preserveAspectRatio="none"><path/></svg>');
  const ruler = add(figure, "div", {className: "ruler"});
  const [scale, length, directions] = ["scale", "length", "directions"].map((className) => add(ruler, "span", {className}));
  canvas.onpointermove = canvas.onpointerdown = (event) => { byId("cursor").textContent = describe(voxelUnder(event)); };
  painters.push((outline) => {
    Object.assign(canvas, {width: view.columns, height: view.rows});
    canvas.style.aspectRatio = view.width / view.height;
    canvas.getContext("2d").putImageData(pixels(image, layers.filter((map) => map.inColour)), 0, 0);
    frame.querySelector("svg").setAttribute("viewBox", `0 0 ${view.columns} ${view.rows}`);
    frame.querySelector("path").setAttribute("d", outline);
    const mm = scaleBarLength(view.width);
    scale.style.width = `${100 * mm / view.width}%`;
    length.textContent = `${mm} mm`;
    directions.textContent = `${view.across} →  ${view.up} ↑`;
  });
  return figure;
}

function addBar(parent, image, lowEnd = () => image.low) {
  add(parent, "div", {className: "bar"});
  const ends = add(parent, "div", {className: "ends"});
  const [low, , high] = ["", image.unit, ""].map((textContent) => add(ends, "span", {textContent}));
  painters.push(() => { [low.textContent, high.textContent] = [rounded(lowEnd(), 4), rounded(image.high, 4)]; });
}

// Returns the row of controls, and a function that sets the scale's ends.
function addWindowAndLevel(figure, image) {
  addBar(figure, image);
  const controls = add(figure, "div", {className: "controls"});
  const field = (textContent, className) =>
    add(add(controls, "label", {textContent}), "input", {type: "number", step: "any", className});
  const width = field("Window ", "window"), level = field("Level ", "level");
  function read() {
    const [size, middle] = [width.valueAsNumber, level.valueAsNumber];
    if (size > 0 && Number.isFinite(middle)) [image.low, image.high] = [middle - size / 2, middle + size / 2];
  }
  function setEnds(low, high) {
    const unit = 10 ** (Math.floor(Math.log10(high - low)) - 2);  // three digits of the width
    [low, high] = [low, high].map((end) => unit * Math.round(end / unit));
    [width.value, level.value] = [rounded(high - low, 6), rounded((low + high) / 2, 6)];
    read();
  }
  width.oninput = level.oninput = () => { read(); paint(); };
  setEnds(image.low, image.high);
  return [controls, setEnds];
}

// From air to nearly the brightest of the slice.
function wholeRange() {
  const sorted = Float32Array.from(view.voxels, monoenergetic.at).sort();
  return [-1000, Math.max(sorted[Math.floor(0.999 * (sorted.length - 1))], -900)];
}

function addMonoenergetic() {
  [monoenergetic.low, monoenergetic.high] = data.isTissue ? WINDOWS_HU["Soft tissue"] : wholeRange();
  const [controls, setEnds] = addWindowAndLevel(addPicture("mono", monoenergetic.name, monoenergetic), monoenergetic);
  const presets = add(controls, "span");
  for (const textContent of [...Object.keys(WINDOWS_HU), "All"]) {
    const onclick = () => { setEnds(...(WINDOWS_HU[textContent] ?? wholeRange())); paint(); };
    add(presets, "button", {textContent, onclick});
  }
}

function addColours() {
  const title = `The same with ${coloured[0].isAgent ? "the agents" : "materials"} in colour`;
  if (!coloured[0].isAgent) coloured[0].inColour = true;
  const figure = addPicture("mono", title, monoenergetic, coloured);
  for (const map of coloured) {
    const key = add(figure, "div", {className: "key"}), label = add(key, "label");
    const oninput = (event) => { map.inColour = event.target.checked; paint(); };
    add(label, "input", {type: "checkbox", checked: map.inColour, oninput});
    label.append(" ", map.name);
    key.style.setProperty("--colour", `rgb(${map.colour})`);
    addBar(add(key, "div"), map, () => colourFrom(map));
  }
}

// The whole page.

function readControls() {
  energy = Math.round(byId("kev").value - data.energies[0]);
  chooseView();
}

function paint() {
  readControls();
  const outline = byId("outlines").checked ? outlinePath() : "";
  for (const painter of painters) painter(outline);
  byId("height").textContent = `${view.normal} = ${millimetres(places[view.normal][view.index])} mm`;
  byId("energy").textContent = `${data.energies[energy]} keV`;
}

function fitSlider() {
  const normal = byId("plane").value;
  Object.assign(byId("slice"), {max: places[normal].length - 1, value: data.planes[normal]});
}

byId("plane").oninput = () => { fitSlider(); paint(); };
byId("slice").oninput = (event) => { data.planes[byId("plane").value] = event.target.valueAsNumber; paint(); };
byId("outlines").oninput = paint;
Object.assign(byId("kev"), {min: data.energies[0], max: data.energies.at(-1), value: data.firstEnergy, oninput: paint});
byId("slicer").hidden = places.z.length === 1;
if (data.steps.x > 1 || data.steps.z > 1) {
  const kept = [["slice", data.steps.z], ["row and column", data.steps.x]].filter(([, step]) => step > 1);
  byId("thinned").textContent = `To keep this page small, it shows ${
    kept.map(([what, step]) => `one ${what} in ${step}`).join(", and ")}. The table of regions uses every voxel.`;
}

fitSlider();
readControls();
addMonoenergetic();
if (coloured.length) addColours();
for (const kind of ["maps", "deviations"]) {
  for (const image of data[kind]) addWindowAndLevel(addPicture(kind, image.name, image), image);
}
paint();
