//go:build faultpoints

package fault

import (
	"io"
	"net"
)

// Reach waits for the test, if one listens.
func Reach(point Point) {
	conn, err := net.Dial("unix", Socket)
	if err != nil {
		return
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, string(point)+"\n"); err == nil {
		_, _ = io.Copy(io.Discard, conn) // However the test hangs up, the daemon goes on.
	}
}
