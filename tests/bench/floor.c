// The minimum cost of an HTTP probe: connect, GET, read to the end and close. It sends a batch every 50 ms.
// usage: floor IP PORT PER_SECOND
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

int main(int count, char **arguments) {
  static const char request[] = "GET /floor HTTP/1.1\r\nHost: floor\r\nConnection: close\r\n\r\n";
  if (count != 4) return 2;
  struct sockaddr_in server = {AF_INET, htons(atoi(arguments[2])), {inet_addr(arguments[1])}, {0}};
  struct timespec next;
  clock_gettime(CLOCK_MONOTONIC, &next);
  for (;;) {
    for (int left = atoi(arguments[3]) / 20; left > 0; left--) {
      char response[4096];
      int stream = socket(AF_INET, SOCK_STREAM, 0);
      if (connect(stream, (struct sockaddr *)&server, sizeof server) || write(stream, request, sizeof request - 1) < 0) {
        perror("floor");
        return 1;
      }
      while (read(stream, response, sizeof response) > 0) {}
      close(stream);
    }
    next.tv_nsec += 50000000;
    next.tv_sec += next.tv_nsec / 1000000000;
    next.tv_nsec %= 1000000000;
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
  }
}
