// Rings are closed lists of [x, y].

function centreOf(ring) {
  let twice = 0, x = 0, y = 0;
  for (let i = 1; i < ring.length; i++) {
    const [ax, ay] = ring[i - 1], [bx, by] = ring[i], cross = ax * by - bx * ay;
    twice += cross; x += (ax + bx) * cross; y += (ay + by) * cross;
  }
  return [x / (3 * twice), y / (3 * twice)];
}

function holds(rings, [x, y]) {
  let inside = false;
  for (const ring of rings) {
    for (let i = 1; i < ring.length; i++) {
      const [ax, ay] = ring[i - 1], [bx, by] = ring[i];
      if ((ay > y) !== (by > y) && x < ax + (y - ay) * (bx - ax) / (by - ay)) inside = !inside;
    }
  }
  return inside;
}

function circle([x, y], radius) {
  const angles = Array.from({ length: 25 }, (_, i) => (i % 24) * Math.PI / 12);
  return angles.map(a => [x + radius * Math.cos(a), y + radius * Math.sin(a)].map(v => Math.round(100 * v) / 100));
}

const pathOf = rings => rings.map(ring => `M${ring.join(" ")}Z`).join("");

