// Each mount, and how its web server is doing. A single folder needs no table.

import { count, element, showRows, size } from "./text.js";

function source({ urls, passed_over: failing }) {
  return urls.map((url) => (failing.includes(url) ? `${url} (passed over)` : url)).join(", ");
}

export function showMounts({ mounts }) {
  element("library").hidden = mounts.length === 1 && !mounts[0].urls.length;
  const rows = mounts.map((mount) =>
    "requests" in mount
      ? [mount.path, source(mount) || "allowed hosts", count(mount.requests), size(mount.bytes), count(mount.errors)]
      : [mount.path, "a folder", "", "", ""],
  );
  showRows("mounts", rows, 1);
  mounts.forEach((mount, i) => {
    const errors = element("mounts").rows[i].cells[4];
    errors.title = mount.last_error ?? "";
    errors.classList.toggle("bad", mount.errors > 0);
  });
}
