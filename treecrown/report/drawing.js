// Drawing the plot, and the progress beside it.

const SVG = "http://www.w3.org/2000/svg";

function shape(name, attributes) {
  const node = document.createElementNS(SVG, name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  return node;
}

function drawTree(ring, tree) {
  const view = views[at], [x, y] = centreOf(ring), dot = view.size / 220, arm = 3 * dot;
  const kinds = { struck: tree.struck, added: tree.added, beyond: !holds(view.rings, [x, y]) };
  const group = shape("g", { class: Object.keys(kinds).filter(kind => kinds[kind]).join(" ") });
  const cross = `M${x - arm},${y - arm}l${2 * arm},${2 * arm}m0,${-2 * arm}l${-2 * arm},${2 * arm}`;
  group.append(shape("path", { class: "outline", d: pathOf([ring]) }));
  group.append(tree.struck ? shape("path", { d: cross }) : shape("circle", { cx: x, cy: y, r: dot }));
  return group;
}

function drawPlot(draft) {
  const n = at, view = views[n], ways = Object.keys(view.images), size = view.size;
  element("view").setAttribute("viewBox", `0 0 ${size} ${size}`);
  const picture = { href: view.images[ways[colour % ways.length]], width: size, height: size };
  for (const [key, value] of Object.entries(picture)) {
    if (element("image").getAttribute(key) !== String(value)) element("image").setAttribute(key, value);
  }
  element("plot").setAttribute("d", pathOf(view.rings));
  element("outside").setAttribute("d", `M0,0H${size}V${size}H0Z${pathOf(view.rings)}`);
  element("trees").replaceChildren(...workOn(n).trees.map(tree => drawTree(toView(n, tree.ring), tree)));
  if (draft) element("trees").append(drawTree(draft, { added: true }));
  element("colour").hidden = ways.length < 2;
  element("colour").firstChild.textContent = `Show ${ways[(colour + 1) % ways.length]}`;
  element("position").textContent = `Plot ${n + 1} of ${views.length}`;
  element("stands").textContent = view.stands.length ? `in ${view.stands.join(", ")}` : "";
  element("tally").textContent = `${treesIn(n)} trees count here; we found ${within(view.rings, view.crowns)}.`;
  element("back").disabled = n === 0;
  element("forward").disabled = n === views.length - 1;
  element("undo").disabled = !history.length;
  element("reopen").hidden = !isDone(n);
  drawCursor();
}

function drawCursor() {
  const arm = views[at].size / 40;
  let cross = "";
  if (cursor) cross = `M${cursor[0] - arm},${cursor[1]}h${2 * arm}M${cursor[0]},${cursor[1] - arm}v${2 * arm}`;
  element("cursor").setAttribute("d", cross);
}

// What the estimator needs of the part of a plot that counts.
function figuresOf(n) {
  const { rings, area, blank } = views[n].counted;
  const trees = within(rings, standing(n).map(ring => toView(n, ring)));
  return { chance: data.answers.plots[n].chance, trees, ours: within(rings, views[n].crowns), area, blank };
}

function warning() {
  if (!memory.isKept) return "This browser cannot keep your work. Save the answers before you close or reload the page.";
  if (unsaved) return "Your latest work is in no file yet. Save the answers when you stop.";
  return "";
}

function drawProgress() {
  const done = [...views.keys()].filter(isDone), whole = n => Math.round(n).toLocaleString("en");
  Object.assign(element("progress"), { max: views.length, value: done.length });
  element("done").textContent = `${done.length} of ${views.length} plots are done. Only those count.`;
  [...element("plots").children].forEach((button, n) => {
    button.classList.toggle("done", isDone(n));
    button.setAttribute("aria-current", n === at);
  });
  element("warning").textContent = warning();
  const where = data.inStands ? " in the stands" : "";
  const counting = done.filter(n => views[n].counted.area > 0);
  let text = `We counted ${whole(data.count)} trees${where}. An estimate needs ${FEWEST_PLOTS} plots${where}.`;
  if (counting.length >= FEWEST_PLOTS) {
    const draws = sum(done, n => data.answers.plots[n].draws);
    const { total, low, high } = estimate(counting.map(figuresOf), draws, data.count, data.area, data.blank, data.studentT);
    const interval = `${whole(Math.floor(low))} to ${whole(Math.ceil(high))}`;
    text = `About ${whole(total)} trees${where}; 95 % interval ${interval}. We counted ${whole(data.count)}.`;
  }
  element("estimate").textContent = text;
}

