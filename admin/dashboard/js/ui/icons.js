// Line icons, each one path on a grid of 24.

import { svg } from "./dom.js";

const RING = "M3 12a9 9 0 1 0 18 0a9 9 0 1 0-18 0";
const SHIELD = "M12 3l7.5 2.8v5.7c0 4.4-3 7.8-7.5 9.5c-4.5-1.7-7.5-5.1-7.5-9.5V5.8z";

const PATHS = {
  overview: "M4 4h7v9H4zM4 17h7v3H4zM15 4h5v3h-5zM15 11h5v9h-5z",
  server: "M5 4h14l1.5 1.5v4L19 11H5L3.5 9.5v-4zM5 14h14l1.5 1.5v4L19 21H5l-1.5-1.5v-4zM7.5 7.5h1M7.5 17.5h1",
  pulse: "M3 12h4l3-7l4 14l3-7h4",
  bucket: "M4 6.5a8 2.8 0 1 0 16 0a8 2.8 0 1 0-16 0l2 11.7c.5 3.4 11.5 3.4 12 0l2-11.7",
  user: "M8 8a4 4 0 1 0 8 0a4 4 0 1 0-8 0M4.5 20.5c1-6.7 14-6.7 15 0",
  key: "M3.5 16a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0M11.2 12.8L20 4M17 7l3 3M14.5 9.5l2 2",
  safe: `${SHIELD}M8.8 12l2.3 2.3l4.2-4.4`,
  exposed: `${SHIELD}M12 8v4.5M12 15.8v.2`,
  broken: `${SHIELD}M9.5 9.3l5 5M14.5 9.3l-5 5`,
  done: `${RING}M8.3 12.3l2.6 2.6l4.9-5.4`,
  info: `${RING}M12 11.5V16M12 8v.2`,
  error: `${RING}M12 7.5V13M12 16v.2`,
  warning: "M12 4L2.8 20h18.4zM12 10.5v4M12 17.2v.1",
  folder: "M3 6.5L4.5 5H9l2 2.5h8.5L21 9v9l-1.5 1.5h-15L3 18z",
  file: "M6.5 3H14l5 5v11.5L17.5 21h-11L5 19.5v-15zM13.5 3.5v5h5",
  upload: "M12 15V4M7.5 8.5L12 4l4.5 4.5M4 15v3.5L5.5 20h13l1.5-1.5V15",
  download: "M12 4v11M7.5 10.5L12 15l4.5-4.5M4 15v3.5L5.5 20h13l1.5-1.5V15",
  link: "M9.5 14.5l5-5M11 6.5l1.3-1.3a4.6 4.6 0 0 1 6.5 6.5L17.5 13M13 17.5l-1.3 1.3a4.6 4.6 0 0 1-6.5-6.5L6.5 11",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  pencil: "M4 20l1-4.5L16.5 4L20 7.5L8.5 19zM14 6.5l3.5 3.5",
  ascending: "M12 19V5M6.5 10.5L12 5l5.5 5.5",
  descending: "M12 5v14M6.5 13.5L12 19l5.5-5.5",
  sliders:
    "M4 7h8M17 7h3M4 17h3M12 17h8M12 7a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0M7 17a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0",
  search: "M4 10.5a6.5 6.5 0 1 0 13 0a6.5 6.5 0 1 0-13 0M15.3 15.3L20 20",
  plus: "M12 5v14M5 12h14",
  close: "M6 6l12 12M18 6L6 18",
  next: "M9 5l7 7l-7 7",
  theme: `${RING}M12 3v18M12 9l4.5-4.5M12 14.5l7.5-7.5M12 20l8.8-8.8`,
  leave: "M10 4H5.5L4 5.5v13L5.5 20H10M10 12h10M16 8l4 4l-4 4",
};

/** @typedef {keyof typeof PATHS} IconName */

/** @param {IconName} name */
export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
