package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"

	"handoff/internal/lab"
)

const ctrlC = "\x03"

// A terminal is a command that runs on a pty of a host.
type terminal struct {
	site     *site
	script   *exec.Cmd
	keyboard io.Writer
	// screen is the file with all that the command has printed, of which read bytes have been awaited.
	screen string
	read   int
}

func (s *site) onTerminal(h *lab.Host, command string) *terminal {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*settleLimit)
	s.t.Cleanup(cancel)
	dir, err := os.MkdirTemp(s.Dir, "terminal")
	s.must(err)
	t := &terminal{site: s, screen: filepath.Join(dir, "screen")}
	t.script = h.Command(ctx, "script", "--quiet", "--return", "--flush",
		"--command", "stty cols 160 rows 40; exec "+command, t.screen)
	t.keyboard, err = t.script.StdinPipe()
	s.must(errors.Join(err, os.WriteFile(t.screen, nil, 0o600), t.script.Start()))
	return t
}

func (t *terminal) printed() string {
	text, err := os.ReadFile(t.screen)
	t.site.must(err)
	return string(text)
}

// await returns once the command has printed something new that matches a pattern.
func (t *terminal) await(pattern string) {
	t.site.t.Helper()
	t.site.eventually(func() error {
		text := t.printed()[t.read:]
		match := regexp.MustCompile(pattern).FindStringIndex(text)
		if match == nil {
			return fmt.Errorf("the terminal does not show %q, but ends with %q", pattern, text[max(0, len(text)-600):])
		}
		t.read += match[1]
		return nil
	})
}

func (t *terminal) press(keys string) {
	t.site.t.Helper()
	_, err := io.WriteString(t.keyboard, keys)
	t.site.must(err)
}

// wait returns an error with what the command has printed since the last await.
func (t *terminal) wait() error {
	if err := t.script.Wait(); err != nil {
		return fmt.Errorf("%w: %s", err, t.printed()[t.read:])
	}
	return nil
}
