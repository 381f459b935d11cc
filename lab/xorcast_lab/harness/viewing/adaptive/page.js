// Plays one title with a player's default settings, and posts what happened to the benchmark.
const desk = new URL(document.currentScript.src).origin;
const video = document.querySelector("video");
const LONGEST_STALL = 45_000;  // milliseconds
const newLog = () => ({positions: [], loads: [], abandoned: 0, failure: null});
let log = newLog(), began = 0;
const now = () => (performance.now() - began) / 1000;

// `asked` and `first` are in milliseconds, on one clock with `ended`.
function loaded(number, level, asked, first, ended, estimate) {
  const {buffered: ranges, currentTime: position} = video;
  const buffered = ranges.length ? ranges.end(ranges.length - 1) - position : 0;
  const wait = (first - asked) / 1000, seconds = (ended - asked) / 1000;
  log.loads.push([position, {at: now(), number, level, wait, seconds, buffered, estimate}]);
}

function playHls(url, finish) {
  const hls = new Hls();
  hls.on(Hls.Events.FRAG_BUFFERED, (_, {frag}) => {
    if (frag.sn === "initSegment") return;
    const {start, first, end} = frag.stats.loading;
    loaded(frag.sn, frag.level, start, first, end, hls.bandwidthEstimate);
  });
  hls.on(Hls.Events.FRAG_LOAD_EMERGENCY_ABORTED, (_, {stats}) => {
    log.abandoned += stats.aborted ? 1 : 0;
  });
  hls.on(Hls.Events.ERROR, (_, error) => error.fatal && finish(error.details));
  hls.loadSource(url);
  hls.attachMedia(video);
  return () => hls.destroy();
}

function playDash(url, finish) {
  const player = dashjs.MediaPlayer().create(), events = dashjs.MediaPlayer.events;
  player.on(events.FRAGMENT_LOADING_COMPLETED, ({request, error}) => {
    if (error || request.type !== "MediaSegment") return;
    const level = request.representation.absoluteIndex;
    const estimate = 1000 * player.getAverageThroughput("video") || null;
    loaded(request.index, level, request.startDate, request.firstByteDate, Date.now(), estimate);
  });
  player.on(events.FRAGMENT_LOADING_ABANDONED, () => log.abandoned++);
  player.on(events.ERROR, ({error}) => finish(error.message));
  player.initialize(video, url, true);
  return () => player.destroy();
}

const play = window.Hls ? playHls : playDash;

// A viewer's browser has played video before. A new one takes long to start its decoder.
async function rehearse() {
  let stop;
  await new Promise(finish => {
    video.ontimeupdate = () => video.currentTime > 0 && finish();
    stop = play(`${desk}/library/title00/${window.Hls ? "master.m3u8" : "manifest.mpd"}`, finish);
  });
  video.ontimeupdate = null;
  stop();
  localStorage.clear();  // where dash.js keeps its last bit rate
}

(async () => {
  await rehearse();
  const url = await (await fetch(`${desk}/start`)).text();  // answered when the viewer is due
  [log, began] = [newLog(), performance.now()];
  const timer = setInterval(() => log.positions.push([now(), video.currentTime]), 50);
  log.failure = await new Promise(finish => {
    video.onended = () => finish(null);
    let giveUp;
    video.ontimeupdate = () => {
      clearTimeout(giveUp);
      const where = `${video.currentTime} of ${video.duration} s, with ${log.loads.length} loads`;
      giveUp = setTimeout(() => finish(`stood still at ${where}`), LONGEST_STALL);
    };
    play(new URL(url, location).href, finish);
  });
  clearInterval(timer);
  await fetch(`${desk}/log`, {method: "POST", body: JSON.stringify(log)});
})();
