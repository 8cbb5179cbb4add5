// Plays one title in dash.js on both sides, and says under each picture what is on screen.

function startPlayer(side, setup, notify) {
  const [video, caption] = [side.querySelector("video"), side.querySelector(".rung")];
  const player = dashjs.MediaPlayer().create();
  let title;
  let arrived = []; // segments, with their start times

  player.updateSettings({ streaming: { abr: { initialBitrate: { video: setup.start_bps / 1000 } } } });
  player.addResponseInterceptor(async (response) => {
    const named = response.request?.url.match(/seg-(\d+)-(\d+)\.m4s/);
    if (named && response.status === 200) {
      const rung = Number(response.headers?.["steadycast-representation"] ?? named[1]);
      arrived.push({ start_s: response.request.customData.request.startTime, rung, segment: named[2] - 1 });
    }
    return response;
  });
  player.on("error", (event) => notify(`dash.js: ${event.error.message}`));
  video.addEventListener("timeupdate", () => {
    const playing = arrived.findLast(({ start_s }) => start_s <= video.currentTime);
    if (!playing) return;
    const { rung, segment } = playing;
    const quality = title.quality[segment][rung].toFixed(0);
    caption.textContent = `${setup.heights[rung]}p, rung ${rung + 1} of ${setup.heights.length}, VMAF ${quality}`;
  });
  player.initialize(video, null, true);
  return {
    player,
    play(chosen, url) {
      [title, arrived, caption.textContent] = [chosen, [], ""];
      player.attachSource(url);
    },
  };
}

// `onChosen` hears each title's URL at the proxy, and the name that this page's viewer has there.
export function startPlayers(setup, streamUrl, notify, onChosen) {
  const [plain, steered] = ["without", "with"].map((id) => startPlayer(document.getElementById(id), setup, notify));
  const buttons = setup.titles.map((title) => {
    const button = Object.assign(document.createElement("button"), { textContent: title.name });
    button.addEventListener("click", () => {
      for (const one of buttons) one.setAttribute("aria-pressed", one === button);
      const label = `browser-${Math.random().toString(36).slice(2, 6)}`;
      onChosen(streamUrl + title.path, label);
      plain.play(title, new URL(`without${title.path}`, location).href);
      steered.play(title, `${streamUrl}${title.path}?viewer=${label}`);
    });
    return button;
  });
  // Not the element's "ended", which never comes if dash.js is the first to notice the end.
  steered.player.on("playbackEnded", () => setTimeout(() => document.querySelector("[aria-pressed=true]").click()));
  document.getElementById("titles").append(...buttons);
  buttons[Math.floor((buttons.length - 1) / 2)].click();
}
