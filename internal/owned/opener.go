package owned

import (
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A program that only probes a file, such as `qemu-img info` or udev, closes it within this time.
const briefOpen = time.Second

// awaitClose returns the ID of a process that keeps a file open, or "".
func awaitClose(path string, isMeant func(unix.Stat_t) bool) string {
	for deadline := time.Now().Add(briefOpen); ; time.Sleep(briefOpen / 10) {
		pid := findOpener(path, isMeant)
		if pid == "" || time.Now().After(deadline) {
			return pid
		}
	}
}

// findOpener compares names first, since asking about any other file could hang on a dead NFS server.
func findOpener(path string, isMeant func(unix.Stat_t) bool) string {
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); target != path {
			continue
		}
		var stat unix.Stat_t
		if unix.Stat(descriptor, &stat) == nil && isMeant(stat) {
			return strings.Split(descriptor, "/")[2]
		}
	}
	return ""
}
