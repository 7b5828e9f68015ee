// Package detached starts the servers that guests depend on.
package detached

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// Start gives the server a session of its own and none of our descriptors, so that it outlives us.
// The server says why it failed on its standard output, or closes that once it is ready.
func Start(command []string) error {
	report, writer, err := os.Pipe()
	if err != nil {
		return err
	}
	defer report.Close()
	server := exec.Command(command[0], command[1:]...)
	server.Dir = "/"
	server.Stdout = writer
	server.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = server.Start()
	writer.Close()
	if err != nil {
		return err
	}
	go func() { _ = server.Wait() }() // Waiting keeps it from becoming a zombie.
	problem, err := io.ReadAll(report)
	if len(problem) > 0 {
		return errors.New(strings.TrimSpace(string(problem)))
	}
	return err
}
