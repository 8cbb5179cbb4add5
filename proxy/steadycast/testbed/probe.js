// Plays a URL in a web player, and keeps what browser.py reports as a Playback.
// Only dash.js, hls.js and Shaka Player tell of their downloads.
"use strict";

const POLL_MS = 40;
const SHORTEST_STALL_S = 0.2; // currentTime moves in steps, so a shorter rest may be no stall
const IN_HAND_S = 0.5; // by the clock

const video = document.querySelector("video");
const seen = { startup_s: null, errors: [], downloads: [], stalls: [], heights: [] };
let zero = 0;
let rest = null; // where and when the picture last moved; null until it has, and again after a seek
let finished = false; // by the player's own word

const ended = () => video.ended || finished;
const now = () => (performance.now() - zero) / 1000;

function buffered() {
  const ranges = video.buffered;
  return Array.from({ length: ranges.length }, (_, i) => [ranges.start(i), ranges.end(i)]);
}

function ahead() {
  const at = video.currentTime;
  const range = buffered().find(([start, end]) => start <= at + 0.1 && at <= end);
  return range ? range[1] - at : 0;
}

function downloaded(url, kind, headers, media_start_s, size_bytes, requested_s) {
  const name = Object.keys(headers).find((key) => key.toLowerCase() === "steadycast-representation");
  const representation = name ? headers[name] : null;
  const times = { requested_s, finished_s: now(), buffer_s: ahead(), position_s: video.currentTime };
  seen.downloads.push({ url, kind, representation, media_start_s, size_bytes, ...times });
}

// The stall that has lasted since the picture last moved, if any. Players differ in the events that they
// raise for a stall, so only the clock is trusted.
function stall() {
  if (!rest || ended()) return [];
  const duration_s = now() - rest.time_s - (video.currentTime - rest.position_s) / rest.speed;
  return duration_s < SHORTEST_STALL_S ? [] : [{ start_s: rest.time_s, duration_s, buffer_s: rest.buffer_s }];
}

let position_s = 0;
function poll() {
  const moved = video.currentTime !== position_s;
  position_s = video.currentTime;
  if (video.seeking || video.paused) {
    if (video.paused) rest = null;
  } else if (moved && video.readyState >= video.HAVE_CURRENT_DATA) {
    seen.startup_s ??= now();
    seen.stalls.push(...stall());
    rest = { time_s: now(), position_s, buffer_s: ahead(), speed: video.playbackRate || rest?.speed || 1 };
  }
}

// Chromium plays on for a while without pictures. At speed on a busy machine, the sound then outruns
// video.js's loading of video, and it skips the segments between. So it is fast only with some in hand.
function hurryWhenBuffered() {
  const speed = video.defaultPlaybackRate;
  video.defaultPlaybackRate = 1;
  setInterval(() => {
    const enough_s = Math.min(speed * IN_HAND_S, video.duration - video.currentTime - 0.5);
    video.playbackRate = ahead() >= enough_s ? speed : 1;
  }, POLL_MS);
}

const players = {
  dashjs(url, config, maxHeight) {
    const player = dashjs.MediaPlayer().create();
    const asked = new Map();
    player.updateSettings(config);
    if (maxHeight) player.registerCustomCapabilitiesFilter((one) => !(one.height > maxHeight));
    player.addRequestInterceptor(async (request) => {
      asked.set(request.customData?.request?.url, now());
      return request;
    });
    player.addResponseInterceptor(async (response) => {
      const request = response.request?.customData?.request;
      if (request?.type === "MediaSegment" && response.status < 300 && response.data?.byteLength) {
        const { url, mediaType, startTime } = request;
        downloaded(url, mediaType, response.headers, startTime, response.data.byteLength, asked.get(url) ?? now());
      }
      return response;
    });
    player.on("error", (event) => seen.errors.push(`dash.js ${event.error?.code}: ${event.error?.message}`));
    // A timer of dash.js's may pause the video at its last instant, and then the element never says "ended".
    player.on("playbackEnded", (event) => (finished = event.isLast));
    player.initialize(video, url, true);
    return player;
  },

  hlsjs(url, config, maxHeight) {
    const player = new Hls(config);
    player.on(Hls.Events.MANIFEST_PARSED, (_, { levels }) => {
      if (maxHeight) player.autoLevelCapping = Math.max(0, levels.findLastIndex((one) => one.height <= maxHeight));
    });
    player.on(Hls.Events.FRAG_LOADED, (_, { frag, part, networkDetails }) => {
      if (frag.sn === "initSegment") return;
      const { url, start, stats } = part ?? frag;
      const lines = networkDetails?.getAllResponseHeaders?.().split("\r\n") ?? [];
      const headers = Object.fromEntries(networkDetails?.headers ?? lines.map((line) => line.split(": ")));
      const kind = frag.type === "main" ? "video" : frag.type;
      downloaded(url, kind, headers, start, stats.loaded, (stats.loading.start - zero) / 1000);
    });
    player.on(Hls.Events.ERROR, (_, { fatal, details, error }) => {
      if (fatal) seen.errors.push(`hls.js ${details}: ${error?.message}`);
    });
    video.autoplay = true;
    player.attachMedia(video);
    player.loadSource(url);
    return player;
  },

  shaka(url, config, maxHeight) {
    shaka.polyfill.installAll();
    const player = new shaka.Player();
    const fail = (error) => seen.errors.push(`Shaka ${error.code}: ${JSON.stringify(error.data)}`);
    const { RequestType, AdvancedRequestType } = shaka.net.NetworkingEngine;
    player.configure(config);
    if (maxHeight) player.configure("restrictions.maxHeight", maxHeight);
    player.getNetworkingEngine().registerResponseFilter((type, response, context) => {
      if (type === RequestType.SEGMENT && context?.type === AdvancedRequestType.MEDIA_SEGMENT && context.segment) {
        const { uri, headers, data, timeMs } = response;
        const requested_s = now() - (timeMs ?? 0) / 1000;
        downloaded(uri, context.stream.type, headers, context.segment.startTime, data.byteLength, requested_s);
      }
    });
    player.addEventListener("error", (event) => fail(event.detail));
    video.autoplay = true;
    player.attach(video).then(() => player.load(url)).catch(fail);
    return player;
  },

  videojs(url, config, maxHeight) {
    if (video.defaultPlaybackRate > 1) hurryWhenBuffered();
    // It would else keep to the size of the page's small video element.
    const html5 = { vhs: { limitRenditionByPlayerDimensions: false, ...config } };
    const player = videojs(video, { html5, autoplay: true, muted: true });
    player.on("error", () => seen.errors.push(`video.js ${player.error().code}: ${player.error().message}`));
    player.qualityLevels().on("addqualitylevel", ({ qualityLevel }) => {
      if (maxHeight && qualityLevel.height > maxHeight) qualityLevel.enabled = false;
    });
    player.src({ src: url, type: url.includes(".m3u8") ? "application/x-mpegURL" : "application/dash+xml" });
    return player;
  },

  rxplayer(url, config, maxHeight) {
    const player = new rx.default({ videoElement: video, ...config });
    const representationFilter = (one) => !(maxHeight && one.height > maxHeight);
    player.addEventListener("error", (error) => seen.errors.push(`rx-player ${error.message}`));
    player.addEventListener("playerStateChange", (state) => (finished = state === "ENDED"));
    player.setPlaybackRate(video.defaultPlaybackRate);
    player.loadVideo({ url, transport: "dash", autoPlay: true, representationFilter });
    return player;
  },
};

window.probe = {
  start(name, url, config, speed, maxHeight) {
    zero = performance.now();
    video.defaultPlaybackRate = speed;
    video.addEventListener("error", () => seen.errors.push(`video: ${video.error.message}`));
    video.addEventListener("resize", () => {
      if (video.videoHeight && video.videoHeight !== seen.heights.at(-1)) seen.heights.push(video.videoHeight);
    });
    setInterval(poll, POLL_MS);
    window.player = players[name](url, config, maxHeight);
  },

  seek(to_s) {
    seen.stalls.push(...stall());
    rest = null;
    finished = false;
    position_s = video.currentTime = to_s;
  },

  report() {
    const frames = video.getVideoPlaybackQuality();
    return {
      ...seen,
      stalls: [...seen.stalls, ...stall()],
      elapsed_s: now(),
      position_s: video.currentTime,
      buffer_s: ahead(),
      buffered: buffered(),
      ended: ended(),
      total_frames: frames.totalVideoFrames,
      dropped_frames: frames.droppedVideoFrames,
    };
  },
};
