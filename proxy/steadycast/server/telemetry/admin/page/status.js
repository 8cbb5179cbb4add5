// Polls the API and hands the answers to the parts of the page.

import { update } from "./elements.js";
import { GroupView, VIEWERS_FOLLOWED, VIEWERS_SHOWN } from "./group.js";
import { groupItem, sourceLegend, titleRow } from "./lists.js";
import { Overview } from "./overview.js";
import { Pager } from "./pager.js";

// The wait is a multiple of the time that the answers took, so a busy proxy is asked less often.
const WAIT_FACTOR = 10;
const [LEAST_WAIT_MS, MOST_WAIT_MS, TIMEOUT_MS] = [1000, 10000, 20000];

const find = (selector) => document.querySelector(selector);
const overview = new Overview();
const groupView = new GroupView(find("#viewers"));
const pagers = {
  groups: new Pager(find("#groups"), 10, refresh),
  viewers: new Pager(find("#viewers"), VIEWERS_SHOWN, refresh),
  titles: new Pager(find("#titles"), 8, refresh),
};
let paused = false;
let followed = null; // the group shown while the address names none
let round = 0;
let timer;

// Null if there is no such thing.
async function get(path, query = {}) {
  // Not relative to the document's own URL, which may hold a password, and fetch refuses those.
  const url = new URL(`api/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 404 && "group" in query) return null;
  if (!response.ok) throw new Error(response.status === 401 ? "it needs its token: load the page again" : `status ${response.status}`);
  return response.json();
}

async function ask() {
  const [status, groups, titles] = await Promise.all([
    get("status"), get("groups", pagers.groups.query()), get("titles", pagers.titles.query()),
  ]);
  const group = new URLSearchParams(location.hash.slice(1)).get("group") ?? followed ?? groups.groups[0]?.name ?? null;
  const viewers = group === null ? null : await get("viewers", { group, ...pagers.viewers.query(VIEWERS_FOLLOWED) });
  return { status, groups, titles, group, viewers };
}

function show({ status, groups, titles, group, viewers }) {
  const now_s = Date.now() / 1000;
  const anybody = Object.values(status.policies).some((one) => one.groups);
  followed = viewers ? group : null;
  find("#welcome").hidden = anybody;
  find("#audience").hidden = !anybody;
  find("#titles").hidden = !titles.total && !pagers.titles.search.value;
  overview.show(now_s, status);
  update(find("#groups ul"), groups.groups.map((one) => groupItem(one, one.name === group)));
  groupView.show(now_s, group ?? "", viewers);
  update(find("#titles tbody"), titles.titles.map((one) => titleRow(one, status.origin)));
  pagers.groups.show(groups.total);
  pagers.viewers.show(viewers?.total ?? 0);
  pagers.titles.show(titles.total);
}

function showState(trouble) {
  find("#trouble").hidden = !trouble;
  find("#trouble").textContent = trouble ? `The proxy does not answer (${trouble.message}). The figures below are old.` : "";
  find("#live").textContent = find("#live").dataset.state = paused ? "Paused" : trouble ? "Offline" : "Live";
}

async function refresh() {
  clearTimeout(timer);
  const [mine, began_ms] = [++round, performance.now()];
  const [answers, trouble] = await ask().then((found) => [found, null], (error) => [null, error]);
  if (mine !== round) return; // the user has asked for something else since
  const wait_ms = Math.min(Math.max(WAIT_FACTOR * (performance.now() - began_ms), LEAST_WAIT_MS), MOST_WAIT_MS);
  if (!paused && !document.hidden) timer = setTimeout(refresh, wait_ms);
  showState(trouble);
  if (answers) show(answers);
}

find("#sources").append(...sourceLegend());
find("#live").addEventListener("click", () => { paused = !paused; refresh(); });
document.addEventListener("visibilitychange", () => { if (!document.hidden && !paused) refresh(); });
addEventListener("hashchange", () => { pagers.viewers.offset = 0; refresh(); });
refresh();
