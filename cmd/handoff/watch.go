package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const watchEvery = 500 * time.Millisecond

// watch fails only if the daemon does not answer at first. It may be restarted later.
func watch(cmd *cobra.Command) error {
	status, err := daemonClient().Status()
	if err != nil {
		return err
	}
	screen := display{out: cmd.OutOrStdout()}
	for {
		lines := describeAll(status)
		if err != nil {
			lines = []string{err.Error()}
		}
		if !wantsJSON(cmd) {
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
