// A list's search box, order and page, as the query that the API takes.

import { html } from "./elements.js";
import { count } from "./figures.js";

const TYPING_MS = 200;

export class Pager {
  offset = 0;

  constructor(section, size, refresh) {
    this.size = size;
    this.search = section.querySelector("input");
    this.order = section.querySelector("select");
    this.nav = section.querySelector("nav");
    this.place = html("span", { class: "faint" });
    this.back = html("button", { "aria-label": "Previous page" }, "‹");
    this.on = html("button", { "aria-label": "Next page" }, "›");
    this.nav.append(this.place, this.back, this.on);
    const go = (offset) => { this.offset = Math.max(offset, 0); refresh(); };
    let typing;
    this.search.addEventListener("input", () => { clearTimeout(typing); typing = setTimeout(go, TYPING_MS, 0); });
    this.order?.addEventListener("change", () => go(0));
    this.back.addEventListener("click", () => go(this.offset - size));
    this.on.addEventListener("click", () => go(this.offset + size));
  }

  query(limit = this.size) {
    return { search: this.search.value.trim(), ...(this.order && { sort: this.order.value }), offset: this.offset, limit };
  }

  show(total) {
    if (this.offset >= total) this.offset = this.size * Math.max(Math.ceil(total / this.size) - 1, 0);
    const end = Math.min(this.offset + this.size, total);
    this.place.textContent = total ? `${count(this.offset + 1)}–${count(end)} of ${count(total)}` : "Nothing matches";
    this.back.disabled = this.offset === 0;
    this.on.disabled = end >= total;
    this.nav.hidden = total > 0 && total <= this.size;
  }
}
