package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"handoff/internal/control"
	"handoff/internal/virt/domxml"
)

const (
	clearLine  = "\x1b[K"
	barWidth   = 20
	watchEvery = 500 * time.Millisecond
)

// watch fails only if the daemon does not answer at first. It may be restarted later.
func watch(cmd *cobra.Command) error {
	status, err := daemonClient().Status()
	if err != nil {
		return err
	}
	asJSON, _ := cmd.Flags().GetBool("json")
	screen := display{out: cmd.OutOrStdout()}
	for {
		lines := describeAll(status.Handoffs)
		if err != nil {
			lines = []string{err.Error()}
		}
		if !asJSON {
			width, _, _ := term.GetSize(int(os.Stdout.Fd())) // The width is 0 when the output is not a terminal.
			screen.show(lines, width)
		} else if err == nil {
			if err := json.NewEncoder(screen.out).Encode(status); err != nil {
				return err
			}
		}
		select {
		case <-time.After(watchEvery):
			status, err = daemonClient().Status()
		case <-cmd.Context().Done():
			return nil
		}
	}
}

// showBars draws the progress of these guests' handoffs on a terminal, until stop is called.
func showBars(out io.Writer, guests []*domxml.Definition) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	isOfOthers := func(h control.Handoff) bool {
		return !slices.ContainsFunc(guests, func(guest *domxml.Definition) bool { return guest.UUID == h.UUID })
	}
	var drawing sync.WaitGroup
	drawing.Go(func() {
		screen := display{out: out}
		for {
			width, _, _ := term.GetSize(int(os.Stderr.Fd()))
			if width == 0 {
				return
			}
			select {
			case <-time.After(watchEvery):
			case <-ctx.Done():
				screen.show(nil, width)
				return
			}
			status, _ := daemonClient().Status() // Without the daemon, the moves fail and say so.
			lines := []string{"Checking."}
			if handoffs := slices.DeleteFunc(status.Handoffs, isOfOthers); len(handoffs) > 0 {
				lines = describeAll(handoffs)
			}
			screen.show(lines, width)
		}
	})
	return func() {
		cancel()
		drawing.Wait()
	}
}

// A display redraws its lines on a terminal. Elsewhere it prints those that are new.
type display struct {
	out   io.Writer
	shown []string
}

func (d *display) show(lines []string, width int) {
	if width > 0 && len(d.shown) > 0 {
		fmt.Fprintf(d.out, "\x1b[%dF\x1b[J", len(d.shown))
	}
	var shown []string
	for _, line := range lines {
		if width == 0 {
			line = strings.Replace(line, "\n ", "", 1)
			if !slices.Contains(d.shown, line) {
				fmt.Fprintln(d.out, time.Now().Format(time.TimeOnly), line)
			}
			shown = append(shown, line)
			continue
		}
		for part := range strings.SplitSeq(line, "\n") {
			fmt.Fprintf(d.out, "%.*s\n", width-1, part) // A line that wrapped would be miscounted.
			shown = append(shown, part)
		}
	}
	d.shown = shown
}

// describeAll gives each handoff a text, of two lines if the second is needed.
func describeAll(handoffs []control.Handoff) (texts []string) {
	for _, h := range handoffs {
		direction := map[control.Direction]string{control.Outgoing: "to", control.Incoming: "from"}[h.Direction]
		text := fmt.Sprintf("%s %s %s: %s", quoteIfUnsafe(h.Domain), direction, quoteIfUnsafe(h.Peer), h.Phase)
		if h.Problem != "" {
			text += "\n  " + quoteIfUnsafe(h.Problem)
		} else if h.InputBytes > 0 {
			text += describeProgress(h)
		}
		texts = append(texts, text)
	}
	if len(texts) == 0 {
		return []string{"No handoff is under way."}
	}
	return texts
}

func describeProgress(h control.Handoff) string {
	filled := int(min(max(h.Progress, 0), 1) * barWidth)
	bar := strings.Repeat("#", filled) + strings.Repeat("-", barWidth-filled)
	text := fmt.Sprintf(" [%s] %.0f%%", bar, 100*h.Progress)
	if h.SecondsLeft > 0 && (h.Phase == control.Copying || h.Phase == control.Switching) {
		text += fmt.Sprintf(", about %s left", time.Duration(max(h.SecondsLeft, 1))*time.Second)
	}
	return text + fmt.Sprintf("\n  %s in %s; %s sent for %s, %.1f%% saved", rate(h.Bandwidth), h.Mode,
		size(h.SentBytes), size(h.InputBytes), max(0, 100-100*float64(h.SentBytes)/float64(h.InputBytes)))
}
