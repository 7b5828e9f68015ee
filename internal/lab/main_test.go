package lab

import (
	"fmt"
	"os"
	"testing"
)

func TestMain(m *testing.M) {
	if os.Geteuid() != 0 {
		fmt.Println("The lab's tests are skipped, since they need root. `make test` runs them.")
		return
	}
	m.Run()
}
