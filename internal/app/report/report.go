// Package report draws the record of a handoff as one page that needs nothing else.
package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"handoff/internal/control"
)

//go:embed report.html
var pageText string

var page = template.Must(template.New("").Funcs(template.FuncMap{
	"size":  func(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) },
	"speed": func(p float64) float64 { return 1e3 / max(p, 1e-3) },
}).Parse(pageText))

// The size of a plot, in the page's units.
const plotWidth, plotHeight = 680, 130

// colour steps round the wheel by the golden angle, so that no two modes look alike.
func colour(number int) string {
	return fmt.Sprintf("hsl(%d 55%% %d%%)", (210+137*number)%360, []int{42, 60, 32}[number/5%3])
}

type view struct {
	control.Record
	Bars   []bar
	Plots  []plot
	Spans  []span
	Legend []span
	Times  []tick
}

type bar struct {
	Words   string
	Bytes   int64
	Percent float64
}

type plot struct {
	Title, Line string
	Ticks       []tick
}

type tick struct {
	At    float64
	Label string
}

// A span is a time in one mode.
type span struct {
	Mode, Colour string
	From, Width  float64
}

// Write draws a record.
func Write(w io.Writer, r control.Record) error {
	v := view{Record: r, Bars: bars(r.Bytes)}
	if len(r.Trace) > 1 {
		end := max(r.Seconds, r.Trace[len(r.Trace)-1].Seconds, 1e-3)
		v.Plots = []plot{
			plotRate("On the link, in Mbit/s", r.Trace, end, func(m control.Moment) float64 {
				return float64(m.SentBytes) * 8 / 1e6
			}),
			plotRate("The guest's data, zeroes included, in MB/s", r.Trace, end, func(m control.Moment) float64 {
				return float64(m.InputBytes) / 1e6
			}),
		}
		v.Spans, v.Legend = modeSpans(r.Trace, end)
		for at, step := 0.0, roundStep(end/8); at <= end; at += step {
			v.Times = append(v.Times, tick{at / end * plotWidth, fmt.Sprintf("%.4g s", at)})
		}
	}
	return page.Execute(w, v)
}

func bars(b control.Bytes) (bars []bar) {
	for _, saving := range append(b.Savings(), control.Saving{Words: "sent", Bytes: b.Sent}) {
		if saving.Bytes > 0 {
			bars = append(bars, bar{
				saving.Words, saving.Bytes,
				min(100, 100*float64(saving.Bytes)/float64(max(b.Input+b.ReadAhead, 1))),
			})
		}
	}
	return bars
}

// roundStep returns 1, 2 or 5 times a power of ten, and no less than least.
func roundStep(least float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(least)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= least {
			return factor * power
		}
	}
	return 10 * power
}

// plotRate draws how fast a total grew, over each last second.
func plotRate(title string, trace []control.Moment, end float64, total func(control.Moment) float64) plot {
	rates, first := make([]float64, len(trace)), 0
	for i, now := range trace {
		for first+1 < i && now.Seconds-trace[first+1].Seconds >= 1 {
			first++
		}
		rates[i] = (total(now) - total(trace[first])) / max(now.Seconds-trace[first].Seconds, 1e-3)
	}
	highest := max(slices.Max(rates), 0.1)
	step := roundStep(highest / 4)
	top := math.Ceil(highest/step) * step
	p := plot{Title: title}
	for at := 0.0; at < top+step/2; at += step {
		p.Ticks = append(p.Ticks, tick{plotHeight * (1 - at/top), fmt.Sprintf("%.5g", at)})
	}
	var line strings.Builder
	for i, rate := range rates {
		fmt.Fprintf(&line, "%.1f,%.1f ", trace[i].Seconds/end*plotWidth, plotHeight*(1-rate/top))
	}
	p.Line = line.String()
	return p
}

func modeSpans(trace []control.Moment, end float64) (spans, legend []span) {
	for _, now := range trace {
		at := now.Seconds / end * plotWidth
		if n := len(spans); n > 0 {
			spans[n-1].Width = at - spans[n-1].From
			if spans[n-1].Mode == now.Mode {
				continue
			}
		}
		i := slices.IndexFunc(legend, func(s span) bool { return s.Mode == now.Mode })
		if i < 0 {
			i = len(legend)
			legend = append(legend, span{Mode: now.Mode, Colour: colour(len(legend))})
		}
		spans = append(spans, span{now.Mode, legend[i].Colour, at, 0})
	}
	return spans, legend
}
