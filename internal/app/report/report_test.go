package report

import (
	"slices"
	"strings"
	"testing"

	"handoff/internal/control"
)

func TestNamesStayText(t *testing.T) {
	const name = `</title></svg><script>alert("x")</script>`
	for _, trace := range [][]control.Moment{
		nil, {{Mode: name}, {Mode: name}}, {{Seconds: 1, Mode: name}, {Seconds: 2, SentBytes: 1e6}},
	} {
		var page strings.Builder
		err := Write(&page, control.Record{
			ID: name, Domain: name, Peer: name, Error: name, Warnings: []string{name}, Trace: trace,
			Modes: []control.ModeUse{{Mode: name}},
		})
		if text := page.String(); err != nil || strings.Contains(text, "<script") ||
			strings.Contains(text, "NaN") || strings.Contains(text, "Zgotmpl") || !strings.Contains(text,
			"&lt;script&gt;") {
			t.Errorf("%v:\n%s", err, text)
		}
	}
}

func TestModesAreDrawnToScale(t *testing.T) {
	spans, legend := modeSpans([]control.Moment{
		{Seconds: 0, Mode: "a"}, {Seconds: 1, Mode: "b"}, {Seconds: 2, Mode: "b"}, {Seconds: 3, Mode: "a"},
		{Seconds: 4, Mode: "a"},
	}, 4)
	if want := []span{
		{"a", colour(0), 0, 170}, {"b", colour(1), 170, 340}, {"a", colour(0), 510, 170},
	}; !slices.Equal(spans, want) || len(legend) != 2 {
		t.Errorf("got %v, want %v", spans, want)
	}
}
