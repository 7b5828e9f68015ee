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

const (
	maxStderr = 1024
	elfMagic  = "\x7fELF"
)

// What editors and package managers leave beside a script.
var leftover = regexp.MustCompile(`^\.|~$|\.(bak|swp|dpkg-\w+|rpm\w+)$`)

var (
	errNoRunBit      = errors.New("it is not executable, so it is not run; run `chmod +x` on it")
	errNoInterpreter = errors.New("it cannot be run; its first line must be like #!/bin/sh, " +
		"and end without a carriage return")
)

// An eventScript is a file that is meant to be run.
type eventScript struct {
	path string
	// obstacle is why it will not be run, or nil.
	obstacle error
}

// RunScripts runs the executables in a directory, in order of name, each for at most
// limit. A start script that fails is a veto, and those after it are not run. A script
// that is not executable vetoes nothing, and is an error of a handoff's last event.
func RunScripts(ctx context.Context, dir string, limit time.Duration, event control.Event) error {
	scripts, err := findScripts(dir)
	failures := []error{err}
	isLast := event.Event != control.Start && event.Event != control.Switchover
	for _, script := range scripts {
		var failure error
		if script.obstacle == nil {
			failure = runScript(ctx, script.path, limit, event)
		} else if isLast {
			failure = script.obstacle
		}
		if failure == nil {
			continue
		}
		failures = append(failures, fmt.Errorf("event script %s: %w", script.path, failure))
		if event.Event == control.Start {
			break
		}
	}
	return errors.Join(failures...)
}

// CheckScripts says which scripts of a directory cannot be run, without running any.
func CheckScripts(dir string) (problems []error) {
	scripts, err := findScripts(dir)
	if err != nil {
		problems = append(problems, err)
	}
	for _, script := range scripts {
		if problem := cmp.Or(script.obstacle, checkInterpreter(script.path)); problem != nil {
			problems = append(problems, fmt.Errorf("%s: %w", script.path, problem))
		}
	}
	return problems
}

// findScripts leaves out directories, and files of data that scripts keep beside them.
func findScripts(dir string) (scripts []eventScript, err error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		stat, failure := os.Stat(path)
		switch {
		case leftover.MatchString(entry.Name()):
		case failure != nil:
			obstacle := fmt.Errorf("it is a link that leads to no file: %w", errors.Unwrap(failure))
			scripts = append(scripts, eventScript{path, obstacle})
		case !stat.Mode().IsRegular():
		case stat.Mode()&0o111 != 0:
			scripts = append(scripts, eventScript{path: path})
		case isProgram(firstLine(path)):
			scripts = append(scripts, eventScript{path, errNoRunBit})
		}
	}
	return scripts, err
}

func isProgram(firstLine string) bool {
	return strings.HasPrefix(firstLine, "#!") || strings.HasPrefix(firstLine, elfMagic)
}

// firstLine reads as far as Linux does, and returns "" for a file that cannot be read.
func firstLine(path string) string {
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	start := make([]byte, 256)
	size, _ := file.Read(start)
	line, _, _ := strings.Cut(string(start[:size]), "\n")
	return line
}

func checkInterpreter(path string) error {
	line := firstLine(path)
	if strings.HasPrefix(line, elfMagic) {
		return nil
	}
	command, isScript := strings.CutPrefix(line, "#!")
	words := strings.Fields(command)
	if !isScript || len(words) == 0 || strings.HasSuffix(line, "\r") {
		return errNoInterpreter
	}
	if _, err := os.Stat(words[0]); err != nil {
		return fmt.Errorf("it cannot be run, since this host lacks %s", words[0])
	}
	return nil
}

func runScript(ctx context.Context, path string, limit time.Duration, event control.Event) error {
	input, err := json.Marshal(event)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it did not end within event_timeout, %s", limit))
	defer cancel()
	var stderr firstBytes
	cmd := exec.CommandContext(ctx, path, event.Domain, string(event.Event), event.Side, event.Peer)
	cmd.Dir = "/"
	cmd.Stdin = bytes.NewReader(append(input, '\n'))
	cmd.Stderr = &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 100 * time.Millisecond // A child that the script left running may hold the pipe open.
	switch err := cmd.Run(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOEXEC):
		return cmp.Or(checkInterpreter(path), errNoInterpreter)
	default:
		return errors.New(cmp.Or(strings.Join(strings.Fields(string(stderr)), " "), err.Error()))
	}
}

type firstBytes []byte

func (b *firstBytes) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), maxStderr-len(*b))]...)
	return len(data), nil
}
