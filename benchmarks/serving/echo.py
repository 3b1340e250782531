"""The peer: a bare FastAPI server that parses the JSON it is posted, and keeps nothing."""

import socket

import uvicorn
from fastapi import FastAPI, Request

app = FastAPI()


@app.post("/{path:path}")
async def count(request: Request) -> dict[str, int]:
    return {"fields": len(await request.json())}


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(f"Listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])
