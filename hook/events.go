package hook

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"handoff/internal/control"
)

const maxComplaint = 1024

// What editors and package managers leave beside a script.
var leftover = regexp.MustCompile(`^\.|~$|\.(bak|swp|dpkg-\w+|rpm\w+)$`)

// RunScripts runs the executables in a directory, in order of name, each for at most
// limit. A start script that fails is a veto, and those after it are not run.
func RunScripts(ctx context.Context, dir string, limit time.Duration, event control.Event) (err error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		stat, failure := os.Stat(path)
		isExecutable := failure == nil && stat.Mode().IsRegular() && stat.Mode()&0o111 != 0
		if !isExecutable || leftover.MatchString(entry.Name()) {
			continue
		}
		if failure := runScript(ctx, path, limit, event); failure != nil {
			err = errors.Join(err, fmt.Errorf("event script %s: %w", path, failure))
			if event.Event == control.Start {
				break
			}
		}
	}
	return err
}

func runScript(ctx context.Context, path string, limit time.Duration, event control.Event) error {
	input, err := json.Marshal(event)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it did not end within event_timeout, %s", limit))
	defer cancel()
	var complaint firstBytes
	cmd := exec.CommandContext(ctx, path, event.Domain, string(event.Event), event.Side, event.Peer)
	cmd.Dir = "/"
	cmd.Stdin = bytes.NewReader(append(input, '\n'))
	cmd.Stderr = &complaint
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 100 * time.Millisecond // A child that the script left running may hold the pipe open.
	switch err := cmd.Run(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOEXEC):
		return errors.New("it cannot be run; its first line must be like #!/bin/sh, and end without a carriage return")
	default:
		return errors.New(cmp.Or(strings.Join(strings.Fields(string(complaint)), " "), err.Error()))
	}
}

type firstBytes []byte

func (b *firstBytes) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), maxComplaint-len(*b))]...)
	return len(data), nil
}
