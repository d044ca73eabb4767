"""The report's style sheet."""

from vrpopt.text.markup import Html

STYLE = Html("""
:root { color-scheme: light; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; margin: 0; }
main { max-width: 50rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .5rem; padding-top: .8rem; border-top: 1px solid #d9dee5; }
h3 { font-size: 1rem; margin: 1.4rem 0 .3rem; }
h2, h3 { break-after: avoid; }
p { margin: .5rem 0; }
.aside, figcaption { color: #56626f; font-size: .9rem; }
.verdict { margin: 1rem 0; padding: .5rem 1rem; border-left: .3rem solid #e09a2b; background: #fdf6e9; }
.verdict.good { border-color: #2f8a57; background: #edf7f1; }
dl { display: flex; flex-wrap: wrap; gap: .6rem 2.2rem; margin: 1rem 0; }
dt { color: #56626f; font-size: .85rem; }
dd { margin: 0; font-size: 1.3rem; font-weight: 600; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .5rem; border-bottom: 1px solid #e6e9ee; vertical-align: top; }
th { font-size: .85rem; color: #56626f; vertical-align: bottom; overflow-wrap: normal; }
td[style$="right"], .word { white-space: nowrap; }
td:first-child { min-width: 5em; }
td strong, td small { display: block; }
td small { color: #56626f; }
.bar { display: block; height: .4rem; min-width: 1px; margin: .15rem 0; background: #1f5fa8; }
.ranked td:first-child { width: 40%; }
figure { margin: 1rem 0 1.5rem; break-inside: avoid; }
.curves { display: grid; grid-template-columns: repeat(auto-fill, minmax(18rem, 1fr)); gap: 0 1.5rem; }
.curves figure { margin: .5rem 0; }
img { display: block; width: 100%; height: auto; }
pre { margin: .3rem 0; padding: .6rem; background: #f3f5f8; font-size: .85rem; white-space: pre-wrap; }
@media (max-width: 32rem) { table { font-size: .85rem; } th, td { padding: .3rem; } }
""")
