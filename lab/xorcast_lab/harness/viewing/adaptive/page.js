// Plays one title with a player's default settings, and posts what happened to the benchmark.
const desk = new URL(document.currentScript.src).origin;
const video = document.querySelector("video");
const log = {positions: [], segments: [], abandoned: 0, failure: null};

// Each loaded segment is logged as its number, its level, the position and the estimate.
function playHls(url, finish) {
  const hls = new Hls();
  hls.on(Hls.Events.FRAG_BUFFERED, (_, {frag}) => {
    if (frag.sn === "initSegment") return;
    log.segments.push([frag.sn, frag.level, video.currentTime, hls.bandwidthEstimate]);
  });
  hls.on(Hls.Events.FRAG_LOAD_EMERGENCY_ABORTED, (_, {stats}) => {
    log.abandoned += stats.aborted ? 1 : 0;
  });
  hls.on(Hls.Events.ERROR, (_, error) => error.fatal && finish(error.details));
  hls.loadSource(url);
  hls.attachMedia(video);
}

function playDash(url, finish) {
  const player = dashjs.MediaPlayer().create(), events = dashjs.MediaPlayer.events;
  player.on(events.FRAGMENT_LOADING_COMPLETED, ({request, error}) => {
    if (error || request.type !== "MediaSegment") return;
    const level = request.representation.absoluteIndex;
    const estimate = 1000 * player.getAverageThroughput("video") || null;
    log.segments.push([request.index, level, video.currentTime, estimate]);
  });
  player.on(events.FRAGMENT_LOADING_ABANDONED, () => log.abandoned++);
  player.on(events.ERROR, ({error}) => finish(error.message));
  player.initialize(video, url, true);
}

(async () => {
  const url = await (await fetch(`${desk}/start`)).text();  // answered when the viewer is due
  const began = performance.now();
  const look = () => log.positions.push([(performance.now() - began) / 1000, video.currentTime]);
  const timer = setInterval(look, 50);
  log.failure = await new Promise(finish => {
    video.onended = () => finish(null);
    (window.Hls ? playHls : playDash)(new URL(url, location).href, finish);
  });
  clearInterval(timer);
  await fetch(`${desk}/log`, {method: "POST", body: JSON.stringify(log)});
})();
