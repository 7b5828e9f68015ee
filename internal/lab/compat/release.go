package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

type release struct{ version, commit string }

// Programs that were written against any of these must still work.
var releases = []release{
	{"0.1.0", "f87863c81e757d4085eed68d32ad91c96ec26861"},
	{"0.2.0", "a999f2afacbc2401b375cf3fa6d885a6c8ec371f"},
}

// extract returns a directory with the release's source. The directory is kept
// between runs, because Go's build cache knows a package by its path.
func (r release) extract() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "handoff-compat", r.commit)
	if hasModule(dir) {
		return dir, nil
	}
	archive, err := output(exec.Command("git", "archive", r.commit))
	if err != nil {
		return "", fmt.Errorf("%w\nRun this from the root of a clone that has the full history", err)
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	draft, err := os.MkdirTemp(filepath.Dir(dir), "draft-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(draft)
	untar := exec.Command("tar", "-x", "-C", draft)
	untar.Stdin = bytes.NewReader(archive)
	if _, err := output(untar); err != nil {
		return "", err
	}
	// The rename fails harmlessly if another run has just extracted the same commit.
	if err := os.Rename(draft, dir); err != nil && !hasModule(dir) {
		return "", err
	}
	return dir, nil
}

func hasModule(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, "go.mod"))
	return err == nil
}

// output runs a command, and puts what it complained of into the error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(complaint.Bytes()))
	}
	return out, nil
}
