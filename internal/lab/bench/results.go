package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"
)

// results are kept in a file after each trial, if there is one, so that a run can be
// stopped and taken up again.
type results struct {
	path  string
	byKey map[string][]result
}

func openResults(path string) (*results, error) {
	r := &results{path, map[string][]result{}}
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	return r, errors.Join(err, json.Unmarshal(text, &r.byKey))
}

func (r *results) add(key string, res result) error {
	r.byKey[key] = append(r.byKey[key], res)
	text, err := json.MarshalIndent(r.byKey, "", " ")
	if err != nil || r.path == "" {
		return err
	}
	return errors.Join(os.WriteFile(r.path+".new", text, 0o644), os.Rename(r.path+".new", r.path))
}

func (r *results) values(t trial, value func(result) float64) (values []float64) {
	for _, res := range r.byKey[t.key()] {
		values = append(values, value(res))
	}
	return values
}

func seconds(r result) float64 { return r.Time.Seconds() }

// ours returns a median of plain Handoff in this trial's group, or 0 if it has not been run.
func (r *results) ours(t trial, value func(result) float64) float64 {
	if values := r.values(trial{t.workload, t.setting, handoff}, value); len(values) > 0 {
		return median(values)
	}
	return 0
}

// capFor returns when a trial is stopped.
func (r *results) capFor(t trial) time.Duration {
	const leastCap, usualCap = 30 * time.Second, 5 * time.Minute
	if limit := time.Duration(t.contender.capFactor * r.ours(t, seconds) * float64(time.Second)); limit > 0 {
		return max(leastCap, limit)
	}
	return cmp.Or(t.setting.limit, usualCap)
}

func (r *results) capped(t trial) bool {
	return slices.ContainsFunc(r.byKey[t.key()], func(res result) bool { return res.Capped })
}

// print writes a Markdown table of medians, with the range where there are several runs.
func (r *results) print(w io.Writer, trials []trial) {
	fmt.Fprintln(w, "| link | workload | contender | time, s | × Handoff's | downtime, s | last changes, MB | MB on the link | link idle | CPU, s | daemon, MiB |")
	fmt.Fprintln(w, "|---|---|---|--:|--:|--:|--:|--:|--:|--:|--:|")
	for _, t := range trials {
		if len(r.byKey[t.key()]) == 0 {
			continue
		}
		cell := func(format string, value func(result) float64) string {
			values := r.values(t, value)
			if len(values) == 1 {
				return fmt.Sprintf(format, values[0])
			}
			return fmt.Sprintf(format+" ("+format+" to "+format+")", median(values), slices.Min(values), slices.Max(values))
		}
		over, downtime, last, memory := "", cell("%.2f", func(r result) float64 { return r.Downtime.Seconds() }), "", ""
		if r.capped(t) {
			over, downtime = "over ", "did not finish"
		}
		if t.contender.isOurs {
			last = cell("%.2f", func(r result) float64 { return float64(r.LastChanges) / 1e6 })
			memory = cell("%.0f", func(r result) float64 { return float64(r.PeakMemory) / mib })
		}
		multiple := ""
		if ours := r.ours(t, seconds); ours > 0 {
			multiple = fmt.Sprintf("%s%.2f", over, median(r.values(t, seconds))/ours)
		}
		fmt.Fprintf(w, "| %s | %s | %s | %s | %s | %s | %s | %s | %s |\n", t.key(), over+cell("%.1f", seconds), multiple, downtime, last,
			over+cell("%.1f", func(r result) float64 { return float64(r.Bytes) / 1e6 }),
			cell("%.0f%%", func(r result) float64 { return 100 - 100*r.Busy }),
			cell("%.0f", func(r result) float64 { return r.CPU.Seconds() }), memory)
	}
	for _, t := range trials {
		for _, res := range r.byKey[t.key()] {
			if e := res.Estimate; e != nil {
				fmt.Fprintf(w, "\n%s: estimated %.1f s, %.2f s and %.1f MB; took %.1f s, %.2f s and %.1f MB\n", t.key(),
					e.Seconds, e.DowntimeSeconds, float64(e.Bytes)/1e6, res.Time.Seconds(), res.Downtime.Seconds(), float64(res.Bytes)/1e6)
			}
		}
	}
}

func (r *results) chart(trials []trial) []byte {
	const rowHeight, labelWidth, barWidth = 20, 290, 380.0
	trials = slices.DeleteFunc(slices.Clone(trials), func(t trial) bool {
		shown := []string{handoff.name, paper.name, stock.name, stockMultifd.name, suspendAndCopy.name}
		return t.setting.name != link(10).name || t.workload == idle || !slices.Contains(shown, t.contender.name) || len(r.byKey[t.key()]) == 0
	})
	slices.SortStableFunc(trials, func(a, b trial) int { return slices.Index(workloads, a.workload) - slices.Index(workloads, b.workload) })
	var longest float64
	for _, t := range trials {
		longest = max(longest, median(r.values(t, seconds)))
	}
	var bars bytes.Buffer
	y := 0
	for i, t := range trials {
		colour, label, took := "#999", "", median(r.values(t, seconds))
		y += rowHeight
		if i > 0 && t.workload != trials[i-1].workload {
			y += rowHeight / 2
		}
		if t.contender.isOurs {
			colour = "#2a6fb0"
		}
		if r.capped(t) {
			label = "over "
		}
		width := barWidth * took / longest
		fmt.Fprintf(&bars, `<text x="%d" y="%d" text-anchor="end">%s</text>`, labelWidth-8, y, html.EscapeString(t.workload+": "+t.contender.name))
		fmt.Fprintf(&bars, `<rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/>`, labelWidth, y-11, width, colour)
		fmt.Fprintf(&bars, "<text x=\"%.0f\" y=\"%d\">%s%.0f s</text>\n", labelWidth+width+6, y, label, took)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, y+rowHeight, &bars)
}
