# After `admin/packaging/build-image`:
#   TOMOS_SECRET_KEY=$(openssl rand -hex 20) docker compose up -d
services:
  tomos:
    image: localhost/tomos:latest
    restart: unless-stopped
    user: "1000:1000"
    # Requests under way get 20 seconds.
    stop_grace_period: 40s
    environment:
      TOMOS_ACCESS_KEY: admin
      TOMOS_SECRET_KEY: ${TOMOS_SECRET_KEY:?set it to the root key's secret}
      TOMOS_BUCKET: uploads
    ports:
      - 127.0.0.1:9000:9000
      - 127.0.0.1:9001:9001
    volumes:
      - data:/data
volumes:
  data:
