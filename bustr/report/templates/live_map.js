// Fills the map with the links that the reader chooses. Names are only ever set as text.
(async () => {
  const data = JSON.parse(document.getElementById("map-data").textContent);
  const form = document.getElementById("map-choices");
  const { route, direction, day_type: dayType, period } = form.elements;

  function offer(select, options) {
    const all = options.length === 1 ? [] : [["", "All"]];
    select.replaceChildren(...[...all, ...options].map(([value, label]) => new Option(label, value)));
  }

  function offerDirections() {
    const ways = data.directions.filter((way) => way.route_id === route.value);
    const label = (way) => way.to || (way.direction < 0 ? "All" : `Direction ${way.direction}`);
    offer(direction, ways.map((way) => [way.direction, label(way)]));
    direction.disabled = ways.length < 2;
  }

  function sumChosenRows() {
    const isChosen = (select, value) => select.value === "" || select.value === String(value);
    const sums = new Map();
    for (const [link, wayAt, dayTypeAt, periodAt, passes, metres, tenths] of data.rows) {
      const way = data.directions[wayAt];
      const isOnRoute = isChosen(route, way.route_id) && isChosen(direction, way.direction);
      if (isOnRoute && isChosen(dayType, dayTypeAt) && isChosen(period, periodAt)) {
        const sum = sums.get(link) ?? { link, passes: 0, metres: 0, seconds: 0, routes: new Set() };
        sum.passes += passes;
        sum.metres += metres;
        sum.seconds += tenths / 10;
        sum.routes.add(way.route);
        sums.set(link, sum);
      }
    }
    return [...sums.values()];
  }

  function draw() {
    const kmh = (sum) => (3.6 * sum.metres) / sum.seconds;
    const sums = sumChosenRows().sort((a, b) => kmh(b) - kmh(a)); // the slowest are drawn last, on top
    const ofLinks = (at) => sums.map((sum) => data.links[sum.link][at]);
    source.data = {
      xs: ofLinks(0),
      ys: ofLinks(1),
      from_stop: ofLinks(2),
      to_stop: ofLinks(3),
      colour: sums.map((sum) => (data.bands.findLast(([least]) => kmh(sum) >= least) ?? data.bands[0])[1]),
      routes: sums.map((sum) => [...sum.routes].join(", ")),
      speed: sums.map((sum) => `${kmh(sum).toFixed(1)} km/h, from ${sum.passes} buses`),
    };
    const total = (name) => sums.reduce((so_far, sum) => so_far + sum[name], 0);
    const mean = kmh({ metres: total("metres"), seconds: total("seconds") });
    document.getElementById("map-summary").textContent = sums.length
      ? `${sums.length} links, at ${mean.toFixed(1)} km/h between stops. Drag to move, and scroll or pinch to zoom.`
      : "No bus was timed then.";
  }

  // Two operators may each have a route of the same name.
  const sharesName = (way) => data.directions.some((it) => it.route === way.route && it.route_id !== way.route_id);
  const routeLabel = (way) => (sharesName(way) ? `${way.route} (${way.route_id})` : way.route);
  offer(route, [...new Map(data.directions.map((way) => [way.route_id, routeLabel(way)]))]);
  offer(dayType, [...data.day_types.entries()]);
  offer(period, [...data.periods.entries()]);
  offerDirections();

  const [view] = await Bokeh.embed.embed_item(JSON.parse(data.plot), "speed-map");
  const source = view.model.document.get_model_by_name("links");
  form.addEventListener("change", (event) => {
    if (event.target === route) offerDirections();
    draw();
    if (event.target === route) view.reset();
  });
  draw();
})();
